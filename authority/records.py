"""The record of issued certificates, and their revocation."""

import hashlib
from typing import Any

from sqlalchemy import Connection, Row, select

from . import audit
from .signing import subject_key
from .storage.database import insert_new
from .storage.schema import blocks, certificates, revocations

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


def find(connection: Connection, serial: str) -> Row[Any] | None:
    """`serial` is in lower-case hex."""
    return connection.execute(ALL.where(certificates.c.serial == serial)).first()


def revoke(connection: Connection, row: Row[Any], reason: int, now: int, by: str) -> bool:
    """False if it was revoked before. A compromised key is never certified again."""
    if reason == REASONS["keyCompromise"]:
        fingerprint = hashlib.sha256(subject_key(row.der)).hexdigest()
        insert_new(connection, blocks, subject=f"key:{fingerprint}", time=now)
    entry = {"serial": row.serial, "issuer": row.issuer, "reason": reason}
    if not insert_new(connection, revocations, **entry, time=now, not_after=row.not_after):
        return False
    audit.record(connection, now, "revoked", **entry, by=by)
    return True
