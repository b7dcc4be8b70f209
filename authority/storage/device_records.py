"""Each device's row sums up its newest certificates, so that one index answers for a whole fleet.

Whatever issues, revokes, blocks or retires calls `summarize` in the same transaction.
"""

import enum
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from sqlalchemy import Connection, Select, bindparam, select

from ..pki.proofs import DIALECTS, PK01_05
from .schema import audit_log, blocks, certificates, devices, owners, revocations
from .statements import PAGE_ROWS, Prepared, insert_new, pages

# In hundredths of the lifetime. It leaves a 30-day certificate nine days to outlast an outage.
RENEWAL_WINDOW = (60, 70)
MAX_CLOCK_SKEW = 300  # between replicas
KINDS = ("signing", "kem")

_HELD = ("key_type", "account", "issuer", "not_before", "not_after")


class Standing(enum.IntEnum):
    """The part of a device's state that does not change with time. The numbers are stored."""

    WATCHED = 0
    REVOKED = 1
    BLOCKED = 2
    RETIRED = 3


class Newest(NamedTuple):
    """A device's newest certificate of one kind."""

    kind: str
    serial: str
    retired: int | None
    revoked: int | None
    key_type: str
    account: str
    issuer: int
    not_before: int
    not_after: int

    @property
    def due(self) -> int:
        """When its renewal window closes."""
        return self.not_before + (self.not_after - self.not_before) * RENEWAL_WINDOW[1] // 100


def kind_of(key_type: str) -> str:
    return "kem" if key_type.startswith("ml-kem") else "signing"


def _with_certificates() -> Select[Any]:
    query = select(devices, blocks.c.time.label("blocked")).outerjoin(
        blocks, blocks.c.subject == devices.c.identifier
    )
    for kind in KINDS:
        serial, held, revoked = devices.c[f"{kind}_serial"], certificates.alias(), revocations.alias()
        query = (
            query.outerjoin(held, held.c.serial == serial)
            .outerjoin(revoked, revoked.c.serial == serial)
            .add_columns(revoked.c.time.label(f"{kind}_revoked"))
            .add_columns(*(held.c[name].label(f"{kind}_{name}") for name in _HELD))
        )
    return query


WITH_CERTIFICATES = _with_certificates()

_NAMED = devices.c.identifier == bindparam("name")
_LOCK = Prepared(select(devices.c.identifier).where(_NAMED).with_for_update())
_READ, _UPDATE = Prepared(WITH_CERTIFICATES.where(_NAMED)), Prepared(devices.update().where(_NAMED))
_COLUMNS = {kind: [f"{kind}_{field}" for field in Newest._fields[1:]] for kind in KINDS}


def newest(row: Any) -> list[Newest]:
    """Of a row of WITH_CERTIFICATES."""
    found = (Newest(kind, *(getattr(row, name) for name in _COLUMNS[kind])) for kind in KINDS)
    return [each for each in found if each.key_type]


def summarize(connection: Connection, names: Iterable[str], is_locked: bool = False) -> None:
    for name in sorted(names):
        # The read is a statement of its own, so that it sees what the lock's last holder committed.
        if (is_locked or _LOCK.first(connection, name=name)) and (row := _READ.first(connection, name=name)):
            _store_summary(connection, row)


def _store_summary(connection: Connection, row: Any) -> None:
    held = newest(row)
    watched = [each for each in held if each.retired is None]
    if row.blocked is not None:
        standing = Standing.BLOCKED
    elif not watched:
        standing = Standing.RETIRED
    else:
        standing = Standing.REVOKED if any(each.revoked is not None for each in watched) else Standing.WATCHED
    counted = watched or held
    _UPDATE.run(
        connection,
        name=row.identifier,
        standing=int(standing),
        starts=max((each.not_before for each in counted), default=0),
        due=min((each.due for each in counted), default=0),
        ends=min((each.not_after for each in counted), default=0),
        oldest_issuer=min((each.issuer for each in counted), default=0),
        newest_issuer=max((each.issuer for each in counted), default=0),
    )


def block_changed(connection: Connection, name: str) -> None:
    """A name that never enrolled has a row for as long as it is blocked."""
    if connection.execute(select(blocks).filter_by(subject=name)).first():
        insert_new(connection, devices, identifier=name)
    else:
        connection.execute(devices.delete().filter_by(identifier=name, signing_serial=None, kem_serial=None))
    summarize(connection, [name])


def complete(connection: Connection) -> None:
    """Summarize the rows that a migration has made or changed."""
    lacking = WITH_CERTIFICATES.where(devices.c.standing.is_(None)).limit(PAGE_ROWS)
    while rows := connection.execute(lacking).all():
        for row in rows:
            _store_summary(connection, row)


def carry_over(connection: Connection) -> None:
    """From version 1 of the schema, where only the audit log tells how a name was proved."""
    for name in connection.scalars(
        select(blocks.c.subject).where(~blocks.c.subject.startswith("key:"))
    ).all():
        block_changed(connection, name)
    is_owned = select(owners).where(owners.c.identifier == devices.c.identifier).exists()
    connection.execute(devices.update().where(is_owned).values(proved_by="invitation"))
    key_proofs = {dialect.challenge for dialect in DIALECTS.values()}
    events = select(audit_log).where(audit_log.c.event.in_(("challenge_valid", "issued")))
    by_order: dict[str, dict[str, str]] = {}
    for page in pages(connection, events, [audit_log.c.id]):
        for entry in page:
            details = json.loads(entry.details)
            if entry.event == "issued":
                for name, challenge in by_order.pop(details.get("order"), {}).items():
                    _UPDATE.run(connection, name=name, proved_by=challenge)
            elif details["challenge"] not in key_proofs or details["dialect"] == PK01_05.name:
                by_order.setdefault(details["order"], {})[details["identifier"]] = details["challenge"]
