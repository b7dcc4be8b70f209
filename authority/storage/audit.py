"""The audit log: written in the transaction that it describes, then repeated in the process's log."""

import contextlib
import logging
import secrets
import time
from collections.abc import Iterator

from sqlalchemy import Connection

from ..wire import compact
from .schema import audit_log

log = logging.getLogger("pkenroll.authority")
_INSERT = audit_log.insert()


def emit(event: str, level: int = logging.INFO, **details: object) -> None:
    log.log(level, event, extra={"fields": details})


def record(connection: Connection, now: int, event: str, **details: object) -> None:
    key = f"{time.time_ns():016x}{secrets.token_hex(4)}"
    connection.execute(_INSERT, {"id": key, "time": now, "event": event, "details": compact(details)})
    connection.info["events"].append((event, details))


@contextlib.contextmanager
def collecting(connection: Connection) -> Iterator[None]:
    """Around a transaction: what it recorded is logged only if it commits."""
    events = connection.info["events"] = []
    yield
    for event, details in events:
        emit(event, **details)
