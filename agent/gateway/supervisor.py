"""The supervisor of one connected device: check its chain, and get it a new one whenever that is due.

The gateway's own clock only measures pauses. What is due is decided on the CA's time.
"""

import asyncio
from collections.abc import Callable
from contextlib import nullcontext

from agent.core.acme import flow, renewal_info, schedule
from agent.core.errors import EnrollError, TryLater
from agent.core.holder.certificate import Certificate
from agent.core.holder.local import certified_key
from agent.core.identifiers import split
from agent.core.link.verbs import chain_digest
from agent.host.chain import BadChain, check_chain
from agent.host.health import timestamp
from hsm import HsmError, der

from . import remote
from .blocklist import Blocklist
from .ca_client import CaClient
from .errors import DeviceError, LinkDown, Rejected, Restarted
from .order_queue import QueueSlot
from .request import GatewayRequest
from .retry_state import RetryState
from .transport.channel import Timing
from .transport.link import Link

MAX_INTERRUPTIONS = 20  # of one order, before each further one counts as a failure
MAX_IN_A_ROW = 5  # orders of a device that keeps no certificate, before it must wait for each further one


class Supervisor:
    """`report_event(kind, **members)` reports an event about this device."""

    def __init__(
        self,
        link: Link,
        retry: RetryState,
        status: remote.Status,
        ca: CaClient,
        blocked: Blocklist,
        timing: Timing,
        report_event: Callable[..., None],
    ) -> None:
        self._link = link
        self._retry = retry
        self._status = status
        self._ca = ca
        self._blocked = blocked
        self._timing = timing
        self._report = report_event
        self._algorithm = remote.key_algorithm(status)
        self._is_chain_checked = False
        self._live: Certificate | None = None  # only if its chain is sound
        self._history = schedule.History()

    async def run(self) -> None:
        """Until LinkDown."""
        retry = self._retry
        if retry.digest != self._status.digest:
            retry.reset(self._status.digest)
            if retry.back_off:
                retry.back_off.cancel()  # another gateway has got it past that trouble
        while True:
            for wait in filter(None, (retry.back_off, retry.rate_limit)):
                await self._wait_polling(wait)
            retry.back_off = retry.rate_limit = None
            try:
                pause = await self._renew_if_due()
            except (EnrollError, HsmError, OSError) as error:
                self._fail(error)
                continue
            except LinkDown as reason:
                retry.interruptions += 1
                if retry.interruptions > MAX_INTERRUPTIONS:
                    self._fail(TryLater(f"the link keeps breaking: {reason}"))
                raise
            retry.reset(self._status.digest)
            timer = asyncio.create_task(self._ca.session.clock.sleep(pause))
            try:
                await self._wait_polling(timer)
            finally:
                timer.cancel()

    async def _wait_polling(self, task: "asyncio.Task[None]", slot: QueueSlot | None = None) -> None:
        """Wait for the task. Meanwhile ask for the status, which also keeps the connection alive."""
        ended = self._link.channel.ended
        while True:
            await asyncio.wait((task, ended), timeout=self._timing.poll, return_when=asyncio.FIRST_COMPLETED)
            if ended.done():
                raise ended.result()
            if self._link.identity in self._blocked:
                raise Rejected("it is blocked")
            if task.done():
                return
            with slot.waiting_for_device() if slot else nullcontext():
                await self._poll()

    async def _poll(self) -> None:
        before, self._status = self._status, await remote.read_status(self._link)
        if self._status.digest != before.digest:
            raise Restarted("its chain changed")
        if self._status.error and self._status.error != before.error:
            self._report("reported", detail=self._status.error)

    async def _renew_if_due(self) -> int:
        """Do what is needed, and return the seconds until the next look."""
        if not self._is_chain_checked:
            await self._check_live_chain()
        slot = QueueSlot(self._ca.slots, self._timing.slow)
        queueing = asyncio.create_task(slot.take())
        try:
            await self._wait_polling(queueing, slot)
            decision = await self._decide()
            return await self._order(slot, decision) if decision.is_due else decision.wait
        finally:
            queueing.cancel()
            slot.release()

    async def _check_live_chain(self) -> None:
        """A board checks only that a chain is for its key, and any gateway may have installed this one."""
        try:
            if chain := await remote.read_chain(self._link, self._status):
                identifiers = [split(identifier) for identifier in self._link.identity.identifiers]
                check_chain(chain, identifiers, self._ca.settings.roots, anchored=True)
                if der.children(certified_key(chain[0]))[0] != self._algorithm.key_id:
                    raise BadChain(f"the certified key is not {self._algorithm.name}")
                self._set_live(Certificate(chain[0]))
        except (BadChain, DeviceError, ValueError) as error:
            self._report("warning", detail=f"its chain will be replaced: {error}")
        self._is_chain_checked = True

    def _set_live(self, live: Certificate) -> None:
        self._live, self._retry.lifetime = live, live.not_after - live.not_before

    async def _decide(self) -> schedule.Decision:
        session, live = self._ca.session, self._live
        window, again = await renewal_info.ask_window(session, live) if live else (None, 0)
        decision = schedule.decide(live, session.now() or 0, self._history, window, again)
        if live and not decision.is_due:
            self._report(
                "current", not_after=timestamp(live.not_after), next_renewal=timestamp(decision.renew_at)
            )
        return decision

    async def _order(self, slot: QueueSlot, decision: schedule.Decision) -> int:
        ca, old, status = self._ca, self._live, self._status
        request = GatewayRequest(ca.settings, old.identifier if old else None, status.attests, self._report)
        holder = remote.RemoteHolder(self._link, self._algorithm, slot)
        if not self._retry.failures and not self._retry.interruptions:  # which have their own waits
            self._rate_limit()
        chain = await flow.enroll(await ca.account(), holder, request, self._retry.notes)
        self._set_live(new := Certificate(chain[0]))
        self._history = schedule.History(ca.session.now(), decision.is_early)
        self._status = remote.Status(status.key_type, status.attests, len(chain), chain_digest(chain), "")
        self._report(
            "issued",
            reason="renewal" if old else "replacement" if status.certificates else "first",
            identifiers=self._link.identity.identifiers,
            key_type=self._algorithm.name,
            certificate_serial=new.serial.hex(),
            not_after=timestamp(new.not_after),
        )
        return schedule.check_interval(new.not_after - new.not_before)

    def _rate_limit(self) -> None:
        """A stolen device, or one with worn flash, must not use up what the CA allows the whole fleet.

        Only time ends a row, because a device can show whichever chain it likes.
        """
        retry, session = self._retry, self._ca.session
        now = session.now() or 0
        quiet = 2 * (schedule.check_interval(retry.lifetime) if retry.lifetime else schedule.LONGEST_RETRY)
        retry.in_a_row = 1 + (retry.in_a_row if now < retry.last_order + quiet else 0)
        retry.last_order = now
        if retry.in_a_row >= MAX_IN_A_ROW:
            beyond = retry.in_a_row - MAX_IN_A_ROW + 1
            delay = schedule.retry_delay(beyond, retry.lifetime, self._link.identity.encoded)
            retry.rate_limit = asyncio.create_task(session.clock.sleep(delay))
            self._report(
                "warning", detail=f"it has had {retry.in_a_row} orders in a row; the next waits {delay} s"
            )

    def _fail(self, error: Exception) -> None:
        retry, temporary = self._retry, isinstance(error, TryLater)
        retry.failures += 1
        # Most temporary failures are a replica going down or a database restarting.
        history = schedule.History(
            failures=retry.failures, retry_after=getattr(error, "retry_after", 0), is_brief=temporary
        )
        wait = schedule.decide(self._live, 0, history, seed=self._link.identity.encoded).wait
        retry.back_off = asyncio.create_task(self._ca.session.clock.sleep(wait))
        self._report("failed", detail=str(error), temporary=temporary, failures=retry.failures, retry_in=wait)
