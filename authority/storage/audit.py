"""The audit log: written in the transaction that it describes, then repeated in the process's log."""

import logging
import secrets
import time
from collections.abc import Iterable
from typing import Any

from sqlalchemy import Connection, select

from ..wire import compact
from .schema import audit_log
from .statements import Prepared

Event = tuple[str, dict[str, Any]]

log = logging.getLogger("pkenroll.authority")
_INSERT = Prepared(audit_log.insert())


def emit(event: str, level: int = logging.INFO, **details: object) -> None:
    log.log(level, event, extra={"fields": details})


def record(connection: Connection, now: int, event: str, **details: object) -> None:
    key = f"{time.time_ns():016x}{secrets.token_hex(4)}"
    _INSERT.run(connection, id=key, time=now, event=event, details=compact(details))
    connection.info["events"].append((event, details))


def collect(connection: Connection) -> list[Event]:
    """The list of what this transaction records, to be logged only if it commits."""
    events: list[Event] = []
    connection.info["events"] = events
    return events


def emit_all(events: Iterable[Event]) -> None:
    for event, details in events:
        emit(event, **details)


def last_time(connection: Connection) -> int | None:
    time: int | None = connection.scalar(select(audit_log.c.time).order_by(audit_log.c.id.desc()).limit(1))
    return time
