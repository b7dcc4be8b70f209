"""Noticing that the CA's clock has jumped. The CA cannot know which time is right, so it goes on serving."""

import logging
import threading
import time

from ..context import Authority
from ..storage import audit, certificate_records
from ..storage.statements import fact, set_fact
from ..wire import timestamp

MAX_DRIFT_SECONDS = 300
# While it was stopped, a CA cannot tell a jump forwards from the time that passed.
MAX_DOWNTIME_SECONDS = 30 * 86400
RECORD_SECONDS = 3600

_FACT = "clock"


class ClockWatch:
    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._offset = ca.clock() - time.monotonic()
        self._lock = threading.Lock()
        self._next_record = 0.0
        self._blocks_need_enforcing = True
        with ca.database.reading() as connection:
            last = int(fact(connection, _FACT) or audit.last_time(connection) or 0)
        if last and not -MAX_DRIFT_SECONDS < ca.now() - last < MAX_DOWNTIME_SECONDS:
            self._log(last, ", unless the CA was stopped for that long" if ca.now() > last else "")

    def check(self) -> None:
        """Quick enough for every request."""
        with self._lock:
            elapsed = time.monotonic()
            before, self._offset = self._offset, self._ca.clock() - elapsed
        if abs(self._offset - before) > MAX_DRIFT_SECONDS:
            self._log(int(before + elapsed))
            self._next_record = 0
            self._blocks_need_enforcing |= self._offset < before

    def _log(self, expected: int, unless: str = "") -> None:
        now = self._ca.now()
        remedy = f"check this machine's time{unless}"
        audit.emit(
            "clock_jumped",
            logging.WARNING,
            was=timestamp(expected),
            now=timestamp(now),
            seconds=now - expected,
            remedy=remedy,
        )

    def record(self) -> None:
        """Leave the time for the next start, and revoke what blocks missed while the clock was ahead."""
        if time.monotonic() < self._next_record:
            return
        with self._ca.database.writing() as connection:
            if self._blocks_need_enforcing:
                self._ca.database.lock_policy(connection, to_change=True)
                certificate_records.enforce_blocks(connection, self._ca.now())
            set_fact(connection, _FACT, str(self._ca.now()))
        self._blocks_need_enforcing, self._next_record = False, time.monotonic() + RECORD_SECONDS
