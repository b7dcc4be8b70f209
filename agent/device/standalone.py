"""The standalone role: the board speaks ACME itself."""

import asyncio
import gc
from hashlib import sha256

from agent.core import cbor
from agent.core.acme import flow, renewal_info, schedule
from agent.core.acme.account import Account
from agent.core.acme.notes import Notes
from agent.core.acme.request import Request
from agent.core.acme.session import Session
from agent.core.errors import describe
from agent.core.holder.certificate import Certificate
from firmware_shims.flash import Record
from hsm.board import BoardBackend

from .https import BoardHttps
from .store import read_map
from .timekeeping import BoardClock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from agent.core.acme.interfaces import Solver

    from .interfaces import Device
    from .store import FlashStore

MEMORY_TRIES = 4

# All in seconds. A fleet that is powered up together must not call the CA together.
FIRST_START_SPREAD = 2
START_SPREAD = 60
TIME_POLL = 1
NTP_INTERVAL = 64

_NO_TIME = "the time is unknown, so TLS cannot be verified; waiting for the clock to be set"


class _FlashNotes(Notes):
    def __init__(self, folder: str) -> None:
        self._record = Record(folder + "/notes")
        super().__init__(read_map(self._record))

    def save(self) -> None:
        self._record.write([cbor.dumps(self.values)])


class Standalone:
    def __init__(
        self, device: "Device", folder: str, store: "FlashStore", settings: "dict[str, Any]"
    ) -> None:
        self._device = device
        self._store = store
        self._ca = ca = settings["ca"]
        self._account_key = settings["account_key"]
        self._seed = sha256(b"jitter" + self._account_key).digest()
        self._notes = _FlashNotes(folder)
        self._http = BoardHttps(ca["roots"], ca["reserve"])
        self._reported_error: "str | None" = None
        self.clock = BoardClock(ca["floor"], self._notes)

    async def run(self) -> None:
        spread = min(schedule.check_interval(self._lifetime() or 0), START_SPREAD)
        spread = spread if self._store.is_current() else FIRST_START_SPREAD
        await self.clock.sleep(schedule.jitter(self._seed, spread))
        failures = 0
        while True:
            try:
                if failures:
                    await self._ask_ntp()  # a wrong clock may be why
                await self._wait_for_time()
                wait, failures = await self.check_renewal(), 0
                self._report_error(None)
            except Exception as error:
                failures += 1
                self._report_error(describe(error))
                history = schedule.History(failures=failures, retry_after=getattr(error, "retry_after", 0))
                wait = schedule.decide(self._leaf(), 0, history, seed=self._seed).wait
            await self.clock.sleep(wait)

    async def check_renewal(self) -> int:
        """Ask the CA, enroll if that is due, and return the seconds until the next look."""
        collector: "Any" = gc
        threshold, tries = collector.threshold(), MEMORY_TRIES
        while True:
            # Collecting often packs what lasts, and so leaves gaps for the long replies.
            collector.collect()
            collector.threshold(collector.mem_free() // 64)
            try:
                return await self._converse()
            except MemoryError:
                tries -= 1  # the order is noted, so the next try goes on from there, in a cleared heap
                if not tries:
                    raise
            finally:
                collector.threshold(threshold)
                self._http.close()

    async def _converse(self) -> int:
        if self._notes.get("ca") != self._ca["url"]:
            self._notes.set(ca=self._ca["url"], account=None, order=None, dialect=None)
        session = Session(self._ca["url"], self._http, self.clock, self._notes)
        decision, replaces = await self._decide(session)
        wait = decision.wait
        if decision.is_due:
            await self._enroll(session, replaces)
            self._note_arrival(self._leaf(), session.now(), decision.is_early)
            wait = schedule.check_interval(self._lifetime() or 0)
        self.clock.raise_floor(session.ca_time)
        return wait

    async def _decide(self, session: Session) -> "tuple[schedule.Decision, str | None]":
        """By the CA's time, so that a jump of the board's clock neither hastens nor delays a renewal.

        It also returns the identifier of the certificate that an order would replace.
        """
        leaf = self._leaf() if self._store.is_current() else None
        window, again = await renewal_info.ask_window(session, leaf) if leaf else (None, 0)
        if leaf:
            self._note_arrival(leaf, None, False)
        history = schedule.History(self._notes.get("received"), bool(self._notes.get("early")))
        decision = schedule.decide(leaf, session.now() or 0, history, window, again)
        return decision, leaf.identifier if leaf else None

    def _note_arrival(self, leaf: "Certificate | None", now: "int | None", early: bool) -> None:
        """The power may have failed between installing a chain and forgetting its order."""
        serial = leaf and leaf.serial
        if self._notes.get("serial") != serial:
            self._notes.set(serial=serial, received=now, early=early or None, order=None)

    async def _enroll(self, session: Session, replaces: "str | None") -> None:
        ca, device = self._ca, self._device
        request = Request(None, ca["profile"], replaces, self._solver(), device.attests)
        key: "Any" = BoardBackend().open(self._account_key)
        try:
            account = Account(session, key, ca["invitation"], ca["agree_tos"])
            # Each coroutine that awaits another takes C stack, and a task starts again from the bottom.
            await asyncio.create_task(flow.enroll(account, device.holder, request, self._notes))
        finally:
            key.close()
            device.holder.close()

    def _solver(self) -> "Solver | None":
        if not self._ca["http_01"]:
            return None
        from .http01 import Http01

        return Http01(*self._ca["http_01"])

    def _leaf(self) -> "Certificate | None":
        parts = self._store.pairs.read(0, 3)
        try:
            return Certificate(parts[2]) if parts else None
        except ValueError:  # in its time behind a gateway, the board checked only the key
            return None

    def _lifetime(self) -> "int | None":
        leaf = self._leaf()
        return leaf.not_after - leaf.not_before if leaf else None

    async def _wait_for_time(self) -> None:
        waited = 0
        while self.clock.now() is None:
            if waited % NTP_INTERVAL == 0 and await self._ask_ntp() and self.clock.now():
                break
            self._report_error(_NO_TIME)
            await self.clock.sleep(TIME_POLL)
            waited += TIME_POLL

    async def _ask_ntp(self) -> bool:
        if not self._ca["ntp"]:
            return False
        from firmware_shims.net.sntp import ask

        try:
            return self.clock.set(await ask(*self._ca["ntp"]) or 0)
        except OSError:
            return False

    def _report_error(self, text: "str | None") -> None:
        """No gateway hears of this board's errors, so they go to the console too, each once."""
        if text and text != self._reported_error:
            print("pkenroll:", text)
        if text or self._device.error == self._reported_error:
            self._device.error = text
        self._reported_error = text
