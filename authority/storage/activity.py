"""When each device was last heard from, and its last failure.

Requests only note them in memory. They are saved many to a transaction, so a crash loses the latest.
"""

import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from sqlalchemy import Connection

from . import device_records
from .database import Database
from .schema import device_activity, devices
from .statements import upsert

# Past these, notes are dropped until the next save. Any account can order made-up names.
MAX_CONTACTS = 50_000
MAX_FAILURES = 10_000
# Requests wait while one batch is written.
BATCH = 200


class _Failure(NamedTuple):
    failed: int
    failure_type: str
    failure_detail: str
    failure_account: str


class Activity:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._contacts: dict[tuple[str, str | None], int] = {}
        self._failures: dict[str, _Failure] = {}

    def heard(self, names: Iterable[str], account: str | None, now: int) -> None:
        """`account` is None for a request that nobody signs."""
        with self._lock:
            if len(self._contacts) < MAX_CONTACTS:
                self._contacts.update(((name, account), now) for name in names)

    def failed(self, names: Iterable[str], account: str, now: int, problem: dict[str, Any]) -> None:
        """`problem` is the document that the client was given."""
        # The detail may quote the client, and no database stores a NUL or half a surrogate pair.
        detail = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in problem["detail"])
        failure = _Failure(now, problem["type"].rpartition(":")[2], detail, account)
        with self._lock:
            if len(self._failures) < MAX_FAILURES:
                self._failures.update(dict.fromkeys(names, failure))

    def save(self, database: Database, is_expected: Callable[[Connection, str], bool]) -> None:
        """Only a device's notes are kept, and the failures of a name that `is_expected` to enroll."""
        with self._lock:
            contacts, self._contacts = self._contacts, {}
            failures, self._failures = self._failures, {}
        senders: dict[str, dict[str | None, int]] = {name: {} for name in failures}
        for (name, account), time in contacts.items():
            senders.setdefault(name, {})[account] = time
        names = sorted(senders)  # so that replicas lock rows in the same order
        for start in range(0, len(names), BATCH):
            batch, changes = names[start : start + BATCH], []
            with database.reading() as connection:
                holders = _holders(connection, batch)
                for name in batch:
                    # Another account's order for the name is no sign of life from the device.
                    times = [time for who, time in senders[name].items() if who in holders.get(name, ())]
                    values: dict[str, object] = {"heard": max(times)} if times else {}
                    if name in failures and (name in holders or is_expected(connection, name)):
                        values |= failures[name]._asdict()
                    if values:
                        changes.append({"identifier": name, **values})
            if changes:
                with database.writing() as connection:
                    for change in changes:
                        upsert(connection, device_activity, **change)


def _holders(connection: Connection, names: list[str]) -> dict[str, set[str | None]]:
    rows = connection.execute(device_records.WITH_CERTIFICATES.where(devices.c.identifier.in_(names)))
    return {row.identifier: {None, row.signing_account, row.kem_account} for row in rows}
