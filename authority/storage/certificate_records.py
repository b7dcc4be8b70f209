"""The record of issued certificates, and their revocation."""

import hashlib
import json
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, Select, select

from ..pki.signing import subject_key
from . import audit
from .database import insert_new
from .schema import blocks, certificates, certified, revocations

# RFC 5280 section 5.3.1, without the reasons that are for CAs or that suspend
REASONS = {
    "unspecified": 0,
    "keyCompromise": 1,
    "affiliationChanged": 3,
    "superseded": 4,
    "cessationOfOperation": 5,
    "privilegeWithdrawn": 9,
}

ALL = select(certificates, revocations.c.time.label("revoked"), revocations.c.reason).outerjoin(
    revocations, certificates.c.serial == revocations.c.serial
)


class Entry(NamedTuple):
    serial: str
    issuer: int
    not_after: int


def find(connection: Connection, serial: str) -> Row[Any] | None:
    """`serial` is in lower-case hex."""
    return connection.execute(ALL.where(certificates.c.serial == serial)).first()


def naming(identifier: str) -> Select[Any]:
    serials = select(certified.c.serial).where(certified.c.identifier == identifier)
    return ALL.where(certificates.c.serial.in_(serials))


def revoke(connection: Connection, row: Row[Any], reason: int, now: int, by: str) -> list[str]:
    """The serial numbers that were not revoked before.

    A compromised key is never certified again, and loses its other certificates for the same identifiers.
    """
    rows = [row]
    if reason == REASONS["keyCompromise"]:
        key = subject_key(row.der)
        insert_new(connection, blocks, subject=f"key:{hashlib.sha256(key).hexdigest()}", time=now)
        alike = naming(json.loads(row.identifiers)[0]).where(
            certificates.c.identifiers == row.identifiers, certificates.c.not_after >= now
        )
        rows += [each for each in connection.execute(alike) if subject_key(each.der) == key]
    entries = [Entry(each.serial, each.issuer, each.not_after) for each in rows]
    return [entry.serial for entry in entries if enter(connection, entry, reason, now, by)]


def enter(connection: Connection, entry: Entry, reason: int, now: int, by: str) -> bool:
    """Put a serial number in its issuer's CRL. False if it is there."""
    if not insert_new(connection, revocations, **entry._asdict(), reason=reason, time=now):
        return False
    audit.record(connection, now, "revoked", serial=entry.serial, issuer=entry.issuer, reason=reason, by=by)
    return True
