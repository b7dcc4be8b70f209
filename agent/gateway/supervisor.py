"""Looking after one connected device: check its chain, and get it a new one whenever that is due.

The gateway's own clock only measures pauses. What is due is decided on the CA's time.
"""

import asyncio
from collections.abc import Callable
from contextlib import nullcontext

from agent.core.acme import flow, schedule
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
from .ca_client import Issuer
from .errors import DeviceError, LinkDown, Rejected, Restarted
from .order_queue import Turn
from .request import GatewayRequest
from .retry_state import Case
from .transport.channel import Timing
from .transport.link import Link

MAX_INTERRUPTIONS = 20  # of one order, before each further one counts as a failure
MAX_IN_A_ROW = 5  # orders of a device that keeps no certificate, before it must wait for each further one
MAX_POSTDATING = 3600  # seconds by which a certificate may begin after the CA's own time


class Care:
    """`tell(kind, **members)` reports an event about this device."""

    def __init__(
        self,
        link: Link,
        case: Case,
        status: remote.Status,
        issuer: Issuer,
        blocked: Blocklist,
        timing: Timing,
        tell: Callable[..., None],
    ) -> None:
        self._link = link
        self._case = case
        self._status = status
        self._issuer = issuer
        self._blocked = blocked
        self._timing = timing
        self._tell = tell
        self._algorithm = remote.key_algorithm(status)
        self._is_examined = False
        self._live: Certificate | None = None  # only if its chain is sound
        self._received: int | None = None

    async def run(self) -> None:
        """Until LinkDown."""
        case = self._case
        if case.digest != self._status.digest:
            case.start_afresh(self._status.digest)
            if case.back_off:
                case.back_off.cancel()  # another gateway has got it past that trouble
        while True:
            for wait in filter(None, (case.back_off, case.ration)):
                await self._stand_by(wait)
            case.back_off = case.ration = None
            try:
                pause = await self._tend()
            except (EnrollError, HsmError, OSError) as error:
                self._fail(error)
                continue
            except LinkDown as reason:
                case.interruptions += 1
                if case.interruptions > MAX_INTERRUPTIONS:
                    self._fail(TryLater(f"the link keeps breaking: {reason}"))
                raise
            case.start_afresh(self._status.digest)
            timer = asyncio.create_task(self._issuer.session.clock.sleep(pause))
            try:
                await self._stand_by(timer)
            finally:
                timer.cancel()

    async def _stand_by(self, task: "asyncio.Task[None]", turn: Turn | None = None) -> None:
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
            with turn.waiting_for_device() if turn else nullcontext():
                await self._poll()

    async def _poll(self) -> None:
        before, self._status = self._status, await remote.read_status(self._link)
        if self._status.digest != before.digest:
            raise Restarted("its chain changed")
        if self._status.error and self._status.error != before.error:
            self._tell("reported", detail=self._status.error)

    async def _tend(self) -> int:
        """Do what is needed, and return the seconds until the next look."""
        if not self._is_examined:
            await self._examine()
        turn = Turn(self._issuer.places, self._timing.slow)
        queueing = asyncio.create_task(turn.take())
        try:
            await self._stand_by(queueing, turn)
            return (await self._time_left(self._live) if self._live else 0) or await self._order(turn)
        finally:
            queueing.cancel()
            turn.release()

    async def _examine(self) -> None:
        """A board checks only that a chain is for its key, and any gateway may have installed this one."""
        try:
            if chain := await remote.read_chain(self._link, self._status):
                identifiers = [split(identifier) for identifier in self._link.identity.identifiers]
                check_chain(chain, identifiers, self._issuer.settings.roots, anchored=True)
                if der.children(certified_key(chain[0]))[0] != self._algorithm.key_id:
                    raise BadChain(f"the certified key is not {self._algorithm.name}")
                self._note(Certificate(chain[0]))
        except (BadChain, DeviceError, ValueError) as error:
            self._tell("warning", detail=f"its chain will be replaced: {error}")
        self._is_examined = True

    def _note(self, live: Certificate) -> None:
        self._live, self._case.lifetime = live, live.not_after - live.not_before

    async def _time_left(self, live: Certificate) -> int:
        """The seconds until the CA is to be asked again; 0 if the certificate is due."""
        session = self._issuer.session
        window, again = await schedule.ask_window(session, live)
        now = session.now() or 0
        due = schedule.renewal_time(live, window, self._received or live.not_before)
        # The CA's clock was ahead when it issued this one, and has since been put right.
        is_early = now + MAX_POSTDATING < min(live.not_before, self._received or live.not_before)
        if now >= due or is_early:
            return 0
        self._tell("current", not_after=timestamp(live.not_after), next_renewal=timestamp(due))
        return min(again, due - now)

    async def _order(self, turn: Turn) -> int:
        issuer, old, status = self._issuer, self._live, self._status
        request = GatewayRequest(issuer.settings, old.identifier if old else None, status.attests, self._tell)
        holder = remote.RemoteHolder(self._link, self._algorithm, turn)
        if not self._case.failures and not self._case.interruptions:  # which have their own waits
            self._ration()
        chain = await flow.enroll(await issuer.account(), holder, request, self._case.notes)
        self._note(new := Certificate(chain[0]))
        self._received = issuer.session.now()
        self._status = remote.Status(status.key_type, status.attests, len(chain), chain_digest(chain), "")
        self._tell(
            "issued",
            reason="renewal" if old else "replacement" if status.certificates else "first",
            identifiers=self._link.identity.identifiers,
            key_type=self._algorithm.name,
            certificate_serial=new.serial.hex(),
            not_after=timestamp(new.not_after),
        )
        return schedule.check_interval(new.not_after - new.not_before)

    def _ration(self) -> None:
        """A stolen device, or one with worn flash, must not use up what the CA allows the whole fleet.

        Only time ends a row, because a device can show whichever chain it likes.
        """
        case, session = self._case, self._issuer.session
        now = session.now() or 0
        quiet = 2 * (schedule.check_interval(case.lifetime) if case.lifetime else schedule.LONGEST_RETRY)
        case.in_a_row = 1 + (case.in_a_row if now < case.last_order + quiet else 0)
        case.last_order = now
        if case.in_a_row >= MAX_IN_A_ROW:
            beyond = case.in_a_row - MAX_IN_A_ROW + 1
            delay = schedule.retry_delay(beyond, case.lifetime, self._link.identity.encoded)
            case.ration = asyncio.create_task(session.clock.sleep(delay))
            self._tell(
                "warning", detail=f"it has had {case.in_a_row} orders in a row; the next waits {delay} s"
            )

    def _fail(self, error: Exception) -> None:
        case, live, seed = self._case, self._live, self._link.identity.encoded
        case.failures += 1
        asked = error.retry_after if isinstance(error, TryLater) else 0
        delay = schedule.retry_delay(case.failures, live.not_after - live.not_before if live else None, seed)
        if isinstance(error, TryLater):
            # Most of these are a replica going down or a database restarting: begin with seconds.
            brief = 1 << min(case.failures, 20)
            delay = min(delay, brief + schedule.jitter(seed, brief))
        case.back_off = asyncio.create_task(self._issuer.session.clock.sleep(asked + delay))
        temporary = isinstance(error, TryLater)
        self._tell(
            "failed", detail=str(error), temporary=temporary, failures=case.failures, retry_in=asked + delay
        )
