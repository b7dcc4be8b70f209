"""The standalone role: the board speaks ACME itself."""

import asyncio
import gc
from hashlib import sha256

from agent.core import cbor
from agent.core.acme import renewal_info, schedule
from agent.core.acme.notes import Notes
from agent.core.acme.replies import Problem
from agent.core.acme.request import Request
from agent.core.acme.session import Session
from agent.core.errors import describe
from firmware_shims.flash import Record

from .accounts import BoardAccounts, forget_accounts
from .attempts import Attempts
from .https import BoardHttps
from .store import read_map
from .timekeeping import BoardClock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from agent.core.acme.interfaces import Solver
    from agent.core.holder.certificate import Certificate

    from .slot import KeySlot

MEMORY_TRIES = 4
# Bytes allocated between collections, with less than _ROOMY free, and after memory has run out.
_PACKING, _TIGHT_PACKING = 4096, 1024
_ROOMY = 42_000
# Counted while the other key is well. More would stretch that key's retries, should the CA go away.
MAX_LONE_FAILURES = 13

# All in seconds. A fleet that is powered up together must not call the CA together.
FIRST_START_SPREAD = 2
START_SPREAD = 60
TIME_POLL = 1
NTP_INTERVAL = 64
CLOCK_DOUBT = 300  # until the next look at a new certificate that by the board's clock has yet to start

_KEY_REFUSED = ("badPublicKey", "badPopKey", "badCSR")
_NO_TIME = "the time is unknown, so TLS cannot be verified; waiting for the clock to be set"
_MAKE_ROOM = ".\nThe board cannot renew. Close your TLS connection or free memory, then await device.check()"


class _FlashNotes(Notes):
    def __init__(self, folder: str, suffix: str = "") -> None:
        self._record = Record(folder + "/notes" + suffix)
        super().__init__(read_map(self._record))

    def save(self) -> None:
        self._record.write([cbor.dumps(self.values)])


class Standalone:
    def __init__(self, device: "Any", folder: str, settings: "dict[str, Any]") -> None:
        self._device = device
        self._slots: "list[KeySlot]" = device.slots
        self._ca = ca = settings["ca"]
        self._account_key = settings["account_key"]
        self._seed = sha256(b"jitter" + self._account_key).digest()
        self._notes = notes = _FlashNotes(folder)
        self._key_notes = [
            _FlashNotes(folder, s.store.suffix) if s.store.suffix else notes for s in self._slots
        ]
        self._http = BoardHttps(ca["roots"], ca["reserve"])
        self.reserve = self._http.reserve
        self.reserve.is_shared = not all(slot.holder.algorithm.is_kem for slot in self._slots)
        self._reported_error: "str | None" = None
        self._attempts = Attempts(notes)
        self._healthy_wait = 0  # until the next look at a key for which the last attempt went well
        self.clock = BoardClock(ca["floor"], notes)
        self.is_idle = False

    async def run(self) -> None:
        leaf = self._slots[0].leaf()
        spread = min(schedule.check_interval(leaf.not_after - leaf.not_before if leaf else 0), START_SPREAD)
        is_enrolled = all(slot.store.is_current() for slot in self._slots)
        wait = schedule.jitter(self._seed, spread if is_enrolled else FIRST_START_SPREAD)
        while True:
            if not self._device.sleep_request:
                self.is_idle = True
                try:
                    await self.clock.sleep(wait)
                finally:
                    self.is_idle = False
            wait = await self._attempt()
            if self._device.sleep_request:
                self._device.sleep_request.seconds = wait
                while self._device.sleep_request and self._device.sleep_request.seconds:
                    await asyncio.sleep(0.05)

    async def _attempt(self) -> int:
        """Returns the seconds until the next one."""
        attempts, clock, is_sleeper = self._attempts, self.clock, bool(self._device.sleep_request)
        self._healthy_wait = 0
        try:
            await self._ask_ntp()  # a clock drifts, and may stand still in sleep
            await self._wait_for_time()
            left = is_sleeper and clock.was_set and attempts.time_left(clock.now() or 0)
            if left:
                return left
            wait = await self.check_renewal()
            attempts.failures = 0
            self._report_error(None)
        except Exception as error:
            attempts.failures += 1
            if self._healthy_wait:
                attempts.failures = min(attempts.failures, MAX_LONE_FAILURES)
            self._report_error(describe(error) + (_MAKE_ROOM if isinstance(error, MemoryError) else ""))
            asked = getattr(error, "retry_after", 0)
            history = schedule.History(failures=attempts.failures, retry_after=asked)
            wait = min(schedule.decide(slot.leaf(), 0, history, seed=self._seed).wait for slot in self._slots)
            wait = max(asked, min(wait, self._healthy_wait or wait))
        attempts.note(clock.now() or 0, wait, bool(self._device.sleep_request))
        return wait

    async def check_renewal(self) -> int:
        """Ask the CA, enroll each key that is due, and return the seconds until the next look."""
        collector: "Any" = gc
        threshold, tries = collector.threshold(), MEMORY_TRIES
        while True:
            self.reserve.take()  # this collects, and finds the gap of a connection that has been closed
            if tries < MEMORY_TRIES:  # slow, but it packs what is live and so leaves the largest gaps
                collector.threshold(_TIGHT_PACKING)
            elif collector.mem_free() < _ROOMY:
                collector.threshold(_PACKING)
            try:
                return await self._converse(tries)
            except MemoryError:
                self.reserve.is_shared = False  # a renewal comes before a connection that may never be made
                tries -= 1  # the order is noted, so the next try goes on from there, in a cleared heap
                if not tries:
                    raise
            finally:
                collector.threshold(threshold)
                self._http.close()

    async def _converse(self, turn: int) -> int:
        """The keys take turns to go first, so that one for which the heap is too small stops no other."""
        if self._notes.get("ca") != self._ca["url"]:
            for notes in self._key_notes:
                notes.set(order=None)
            forget_accounts(self._notes)
            self._notes.set(ca=self._ca["url"], dialect=None)
        session = Session(self._ca["url"], self._http, self.clock, self._notes)
        waits: "list[int]" = []
        failure: "Exception | None" = None
        for step in range(len(self._slots)):
            at = (turn + step) % len(self._slots)
            try:
                waits.append(await self._renew_if_due(session, self._slots[at], self._key_notes[at]))
                self._healthy_wait = min(waits)
            except Exception as error:
                # Without a time the CA is away, and would be for the other key too.
                if session.ca_time is None or isinstance(error, MemoryError):
                    raise
                failure = failure or error
        self.clock.raise_floor(session.ca_time)
        if failure:
            raise failure
        return min(waits)

    async def _renew_if_due(self, session: Session, slot: "KeySlot", notes: Notes) -> int:
        decision, live = await self._decide(session, slot, notes)
        if not decision.is_due:
            return decision.wait
        await self._enroll(session, slot, notes, live)
        leaf = slot.leaf()
        _note_arrival(notes, leaf, session.now(), decision.is_early)
        wait = schedule.check_interval(leaf.not_after - leaf.not_before if leaf else 0)
        is_ahead = leaf and leaf.not_before > (self.clock.now() or 0) + schedule.MAX_POSTDATING
        return min(wait, CLOCK_DOUBT) if is_ahead else wait

    async def _decide(
        self, session: Session, slot: "KeySlot", notes: Notes
    ) -> "tuple[schedule.Decision, Certificate | None]":
        """By the CA's time, so that a jump of the board's clock neither hastens nor delays a renewal."""
        leaf = slot.leaf() if slot.store.is_current() else None
        window, again = await renewal_info.ask_window(session, leaf) if leaf else (None, 0)
        if leaf:
            _note_arrival(notes, leaf, None, False)
        history = schedule.History(notes.get("received"), bool(notes.get("early")))
        return schedule.decide(leaf, session.now() or 0, history, window, again), leaf

    async def _enroll(
        self, session: Session, slot: "KeySlot", notes: Notes, live: "Certificate | None"
    ) -> None:
        ca = self._ca
        request = Request(
            None, ca["profile"], live.identifier if live else None, self._solver(), self._device.attests
        )
        request.live = slot.leaf()
        accounts = BoardAccounts(session, self._account_key, ca["invitation"], ca["agree_tos"])
        try:
            # Each coroutine that awaits another takes C stack, and a task starts again from the bottom.
            await asyncio.create_task(accounts.enroll(slot.holder, request, notes))
        except Problem as problem:
            if problem.kind in _KEY_REFUSED:
                await slot.holder.replace_key()
            raise
        finally:
            slot.holder.close()
            accounts.close()

    def _solver(self) -> "Solver | None":
        if not self._ca["http_01"]:
            return None
        from .http01 import Http01

        return Http01(*self._ca["http_01"])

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


def _note_arrival(notes: Notes, leaf: "Certificate | None", now: "int | None", early: bool) -> None:
    """The power may have failed between installing a chain and forgetting its order."""
    serial = leaf and leaf.serial
    if notes.get("serial") != serial:
        notes.set(serial=serial, received=now, early=early or None, order=None)
