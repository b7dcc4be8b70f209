"""One key of a connected device: check its chain, and get it a new one whenever that is due.

The gateway's own clock only measures pauses. What is due is decided on the CA's time.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from agent.core.acme import renewal_info, schedule
from agent.core.acme.replies import NotYetValid, Problem
from agent.core.errors import TryLater
from agent.core.holder.certificate import Certificate
from agent.core.holder.local import certified_key
from agent.core.identifiers import split
from agent.core.link.verbs import chain_digest
from agent.host.chains.chain import BadChain
from agent.host.health import timestamp
from hsm import HsmError, der
from hsm.algorithms import Algorithm, algorithm

from ..account.ca_client import CaClient
from ..errors import DeviceError
from ..transport.link import Link
from . import remote
from .order_queue import QueueSlot
from .request import GatewayRequest, check_device_chain
from .retry_state import RetryState
from .timer import Timer

MAX_IN_A_ROW = 5  # orders for one key, before it must wait for each further one

# How a CA refuses a key: in pk-01, in pop-01 and in a CSR.
_KEY_REFUSALS = ("badPublicKey", "badPopKey", "badCSR")


class Renewal:
    """`algorithm` is None if the key is of a type that only a later release knows."""

    def __init__(
        self,
        link: Link,
        key_index: int,
        retry: RetryState,
        attests: bool,
        ca: CaClient,
        report_event: Callable[..., None],
    ) -> None:
        self.retry = retry
        self.algorithm: Algorithm | None = None
        with suppress(HsmError):
            self.algorithm = algorithm(retry.key.key_type)
        self._link = link
        self._key_index = key_index
        self._attests = attests
        self._ca = ca
        self._clock = ca.session.clock
        self._report = partial(report_event, key_type=retry.key.key_type)

    async def check_live_chain(self) -> None:
        """A board checks only that a chain is for its key, and any gateway may have installed this one."""
        retry, kind = self.retry, self._known_algorithm()
        if retry.is_chain_checked:
            return
        try:
            if chain := await remote.read_chain(self._link, retry.key, self._key_index):
                identifiers = [split(identifier) for identifier in self._link.identity.identifiers]
                check_device_chain(chain, identifiers, self._ca.settings)
                if der.children(certified_key(chain[0]))[0] != kind.key_id:
                    raise BadChain(f"the certified key is not {kind.name}")
                self._set_live(Certificate(chain[0]))
        except (BadChain, DeviceError, ValueError) as error:
            retry.live = retry.renew_at = None
            self._report("warning", detail=f"its chain will be replaced: {error}")
        retry.is_chain_checked = True

    async def renew_if_due(self, slot: QueueSlot) -> None:
        """Do what is needed, and set the time of the next look."""
        decision = await self._decide()
        try:
            pause = await self._renew(slot, decision) if decision.is_due else decision.wait
        except NotYetValid as reason:
            pause = reason.retry_after  # the order is kept, and the next look installs its certificate
            self._report("warning", detail=str(reason))
        else:
            self.retry.clear_failures()
        self.retry.next_look = Timer(self._clock, pause)

    def fail(self, error: Exception) -> None:
        retry, temporary = self.retry, isinstance(error, TryLater)
        retry.failures, retry.error = retry.failures + 1, str(error)
        # Most temporary failures are a replica going down or a database restarting.
        history = schedule.History(
            failures=retry.failures, retry_after=getattr(error, "retry_after", 0), is_brief=temporary
        )
        wait = schedule.decide(retry.live, 0, history, seed=self._link.identity.encoded).wait
        retry.back_off = Timer(self._clock, wait)
        self._report("failed", detail=str(error), temporary=temporary, failures=retry.failures, retry_in=wait)

    def _known_algorithm(self) -> Algorithm:
        if self.algorithm is None:
            raise DeviceError(f"this gateway does not know {self.retry.key.key_type} keys.\nUpgrade it")
        return self.algorithm

    def _set_live(self, live: Certificate) -> None:
        self.retry.live, self.retry.lifetime = live, live.not_after - live.not_before

    async def _decide(self) -> schedule.Decision:
        session, retry, live = self._ca.session, self.retry, self.retry.live
        window, again = await renewal_info.ask_window(session, live) if live else (None, 0)
        decision = schedule.decide(live, session.now() or 0, retry.history, window, again)
        retry.renew_at = decision.renew_at if live else None
        if live and not decision.is_due:
            self._report(
                "current", not_after=timestamp(live.not_after), next_renewal=timestamp(decision.renew_at)
            )
        return decision

    async def _renew(self, slot: QueueSlot, decision: schedule.Decision) -> int:
        retry = self.retry
        reason = "renewal" if retry.live else "replacement" if retry.key.certificates else "first"
        # A try that places no order counts too, unless it goes on from one that has its own wait.
        goes_on = retry.failures or retry.interruptions or retry.notes.get("order")
        before, least = retry.notes.placed, 0 if goes_on else 1
        try:
            chain = await self._order(slot)
        finally:
            self._count_orders(max(least, retry.notes.placed - before))
        self._set_live(new := Certificate(chain[0]))
        retry.key = remote.KeyStatus(retry.key.key_type, len(chain), chain_digest(chain))
        retry.history = schedule.History(self._now(), decision.is_early)
        retry.renew_at = schedule.decide(new, self._now(), retry.history).renew_at
        self._report(
            "issued",
            reason=reason,
            identifiers=self._link.identity.identifiers,
            certificate_serial=new.serial.hex(),
            not_after=timestamp(new.not_after),
        )
        if retry.notes.placed == before:
            return 0  # the order was resumed, so its certificate may have been revoked meanwhile
        return schedule.check_interval(new.not_after - new.not_before)

    async def _order(self, slot: QueueSlot) -> list[bytes]:
        """A key that the CA refuses is discarded. If it refuses the next one too, new keys will not help."""
        retry = self.retry
        holder = remote.RemoteHolder(self._link, self._known_algorithm(), slot, self._key_index)
        try:
            return await self._enroll(holder)
        except Problem as problem:
            if problem.kind not in _KEY_REFUSALS or retry.is_new_key_refused:
                raise
            self._report("warning", detail=f"it is asked for a new key, because {problem}")
        holder.discard_key()
        try:
            return await self._enroll(holder)
        except Problem as problem:
            retry.is_new_key_refused = problem.kind in _KEY_REFUSALS
            raise

    async def _enroll(self, holder: remote.RemoteHolder) -> list[bytes]:
        request = GatewayRequest(self._ca.settings, self.retry.live, self._attests, self._report)
        return await self._ca.accounts.enroll(holder, request, self.retry.notes)

    def _now(self) -> int:
        """The CA's time, just after a request."""
        return self._ca.session.now() or 0

    def _count_orders(self, count: int) -> None:
        """A stolen device, or one with worn flash, must not use up what the CA allows the whole fleet.

        Only time ends a row, because a device can show whichever chain it likes.
        """
        if not count:
            return
        retry, now = self.retry, self._now()
        quiet = 2 * (schedule.check_interval(retry.lifetime) if retry.lifetime else schedule.LONGEST_RETRY)
        # Sitting out the last wait is not keeping quiet.
        quiet += retry.rate_limit.seconds if retry.rate_limit and retry.in_a_row >= MAX_IN_A_ROW else 0
        retry.in_a_row = count + (retry.in_a_row if now < retry.last_order + quiet else 0)
        retry.last_order = now
        if retry.in_a_row >= MAX_IN_A_ROW:
            beyond = retry.in_a_row - MAX_IN_A_ROW + 1
            delay = schedule.retry_delay(beyond, retry.lifetime, self._link.identity.encoded)
            retry.rate_limit = Timer(self._clock, delay)
            self._report(
                "warning", detail=f"it has had {retry.in_a_row} orders in a row; the next waits {delay} s"
            )
