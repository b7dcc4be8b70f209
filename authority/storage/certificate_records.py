"""The record of issued certificates: who holds each name, and what is revoked."""

import hashlib
import json
from typing import Any, NamedTuple

from sqlalchemy import JSON, Connection, Row, Select, bindparam, cast, func, select, true

from ..pki.signing import subject_key
from ..wire import compact
from . import audit, device_records
from .schema import blocks, certificates, certified, devices, factory_keys, owners, revocations
from .statements import Prepared, insert_new, pages, upsert

# RFC 5280 section 5.3.1, without the reasons that are for CAs or that suspend
REASONS = {
    "unspecified": 0,
    "keyCompromise": 1,
    "affiliationChanged": 3,
    "superseded": 4,
    "cessationOfOperation": 5,
    "privilegeWithdrawn": 9,
}
BLOCKED_KEY = "key:"

# The parts of a block on a key. The account is empty if the block is for all.
_BLOCKED_FINGERPRINT = func.substr(blocks.c.subject, len(BLOCKED_KEY) + 1, 64)
_BLOCKED_FOR = func.substr(blocks.c.subject, len(BLOCKED_KEY) + 66)

ALL = select(certificates, revocations.c.time.label("revoked"), revocations.c.reason).outerjoin(
    revocations, certificates.c.serial == revocations.c.serial
)
_NAMED = ALL.join(certified, certified.c.serial == certificates.c.serial)
_FIND = Prepared(ALL.where(certificates.c.serial == bindparam("serial")))
_STORE, _INDEX = Prepared(certificates.insert()), Prepared(certified.insert())
_HOLDING = _NAMED.with_only_columns(certificates.c.account).where(
    certified.c.identifier == bindparam("name"),
    certified.c.released.is_(None),
    certificates.c.not_after >= bindparam("now"),
    revocations.c.serial.is_(None),
)
_RIVAL = Prepared(_HOLDING.where(certificates.c.account != bindparam("account")).limit(1))


class Entry(NamedTuple):
    serial: str
    issuer: int
    not_after: int


def is_kem(key_type: str) -> bool:
    return device_records.kind_of(key_type) == "kem"


def fingerprint(certificate: bytes) -> str:
    return hashlib.sha256(subject_key(certificate)).hexdigest()


def store(connection: Connection, identifiers: list[str], proved_by: dict[str, str], **row: Any) -> None:
    """`row` has the other columns of a new certificate, and `proved_by` what authorized each name."""
    _STORE.run(connection, identifiers=compact(identifiers), **row)
    for name in sorted(identifiers):
        _INDEX.run(connection, identifier=name, serial=row["serial"])
        _set_newest(connection, name, row["key_type"], row["serial"], proved_by=proved_by.get(name))
    device_records.summarize(connection, identifiers, is_locked=True)


def _set_newest(connection: Connection, name: str, key_type: str, serial: str, **more: Any) -> None:
    kind = device_records.kind_of(key_type)
    upsert(
        connection, devices, identifier=name, **{f"{kind}_serial": serial, f"{kind}_retired": None}, **more
    )


def complete(connection: Connection) -> None:
    """Do for the certificates that version 1 of the schema stored what `store` does now."""
    row = certificates.c
    # Adding 0 makes the database use the index of fingerprints, and not walk that of the starts.
    start = connection.scalar(select(func.min(row.not_before + 0)).where(row.fingerprint.is_(None)))
    if start is None:
        return
    filling = certificates.update().where(row.serial == bindparam("number"))
    for page in pages(
        connection, select(certificates).where(row.not_before >= start), [row.not_before, row.serial]
    ):
        if not (lacking := [each for each in page if each.fingerprint is None]):
            continue
        values = [{"number": each.serial, "fingerprint": fingerprint(each.der)} for each in lacking]
        connection.execute(filling, values)
        # A renewal may start in the same second as what it replaced.
        for each in sorted(lacking, key=lambda each: (each.not_before, each.replaced_by is None)):
            for name in json.loads(each.identifiers):
                _set_newest(connection, name, each.key_type, each.serial, standing=None)


def find(connection: Connection, serial: str) -> Row[Any] | None:
    """`serial` is in lower-case hex."""
    row: Row[Any] | None = _FIND.first(connection, serial=serial)
    return row


def naming(identifier: str) -> Select[Any]:
    return _NAMED.where(certified.c.identifier == identifier)


def held_by_another(connection: Connection, name: str, account: str, now: int) -> bool:
    """Whether another account has a live certificate for this name, from after its last release."""
    return _RIVAL.first(connection, name=name, account=account, now=now) is not None


def release(connection: Connection, name: str, now: int) -> bool:
    """Free a name, however it was proved. False if nobody held it."""
    was_held = connection.scalar(_HOLDING.limit(1), {"name": name, "now": now}) is not None
    was_owned = connection.execute(owners.delete().filter_by(identifier=name)).rowcount
    was_owned += connection.execute(factory_keys.delete().filter_by(identifier=name)).rowcount
    connection.execute(certified.update().filter_by(identifier=name, released=None).values(released=now))
    return was_held or bool(was_owned)


def release_account(connection: Connection, account: str, now: int, started_by: int | None = None) -> None:
    """Let none of an account's certificates hold its names any longer."""
    row = certificates.c
    query = select(row.serial, row.identifiers).where(row.account == account)
    if started_by is not None:
        query = query.where(row.not_before <= started_by)
    which = certified.c.identifier == bindparam("name"), certified.c.serial == bindparam("number")
    releasing = certified.update().where(*which, certified.c.released.is_(None)).values(released=now)
    # One cursor reads a table that nothing here changes; a gateway's account may have millions of rows.
    for part in connection.execute(query).partitions(1000):
        names = [
            {"name": name, "number": each.serial} for each in part for name in json.loads(each.identifiers)
        ]
        connection.execute(releasing, names)


def names_of(connection: Connection, account: str, now: int) -> Select[Any]:
    """The names that an account owns, or holds by a live certificate."""
    row = certificates.c
    # Only the certificate's own list leads from a serial number to its names by an index.
    if connection.dialect.name == "sqlite":
        listed = func.json_each(row.identifiers).table_valued("value")
    else:
        listed = func.json_array_elements_text(cast(row.identifiers, JSON)).table_valued("value")
    unreleased = select(certified).filter_by(identifier=listed.c.value, serial=row.serial, released=None)
    revoked = select(revocations).filter_by(serial=row.serial)
    held = (
        select(listed.c.value.label("identifier"))
        .select_from(certificates.join(listed, true()))
        .where(row.account == account, row.not_after >= now, unreleased.exists(), ~revoked.exists())
    )
    return select(held.union(select(owners.c.identifier).filter_by(account=account)).subquery())


def revoke(connection: Connection, row: Row[Any], reason: int, now: int, by: str) -> list[str]:
    """The serial numbers that were not revoked before. For keyCompromise, hold the policy lock."""
    entry = Entry(row.serial, row.issuer, row.not_after)
    revoked = [row.serial] if enter(connection, entry, reason, now, by) else []
    if reason == REASONS["keyCompromise"]:
        revoked += block_key(connection, fingerprint(row.der), now, by)
    return revoked


def block_key(connection: Connection, key: str, now: int, by: str) -> list[str]:
    """A compromised key is never certified again, and loses every certificate. Hold the policy lock."""
    if insert_new(connection, blocks, subject=BLOCKED_KEY + key, time=now):
        audit.record(connection, now, "key_blocked", key=key, by=by)
    return _enter_live(connection, ALL.where(certificates.c.fingerprint == key), "keyCompromise", now, by)


def revoke_unproven(connection: Connection, account: str, reported: Row[Any], now: int) -> list[str]:
    """As `revoke` for keyCompromise, but no other account loses the key. Hold the policy lock."""
    key, serial = fingerprint(reported.der), reported.serial
    if block_key_for(connection, account, key, now):
        audit.record(connection, now, "key_compromise_unproven", key=key, account=account, serial=serial)
    entry = Entry(serial, reported.issuer, reported.not_after)
    is_new = enter(connection, entry, REASONS["keyCompromise"], now, account, unproven=True)
    own = ALL.where(certificates.c.fingerprint == key, certificates.c.account == account)
    return [serial] * is_new + _enter_live(connection, own, "keyCompromise", now, account, unproven=True)


def block_key_for(connection: Connection, account: str, key: str, now: int) -> bool:
    """Refuse a key to one account. False if it was refused already."""
    return insert_new(connection, blocks, subject=key_block_for(account, key), time=now)


def key_block_for(account: str, key: str) -> str:
    return f"{BLOCKED_KEY}{key}:{account}"


def keys_blocked_for(connection: Connection, account: str) -> list[str]:
    is_own = blocks.c.subject.startswith(BLOCKED_KEY) & _BLOCKED_FOR.in_([account])
    return list(connection.scalars(select(_BLOCKED_FINGERPRINT).where(is_own)))


def enforce_blocks(connection: Connection, now: int) -> list[str]:
    """Revoke what a block passed over, as one does while a wrong clock makes certificates seem expired."""
    row, subject = certificates.c, blocks.c.subject
    keys = select(_BLOCKED_FINGERPRINT).where(subject.startswith(BLOCKED_KEY))
    by_key = ALL.where(row.fingerprint.in_(keys.where(_BLOCKED_FOR == "")))
    is_own = (BLOCKED_KEY + row.fingerprint + ":" + row.account).in_(select(subject))
    by_own_key = ALL.where(row.fingerprint.in_(keys), is_own)
    by_name = _NAMED.where(certified.c.identifier.in_(select(subject)))
    return [
        *_enter_live(connection, by_key, "keyCompromise", now, "block"),
        *_enter_live(connection, by_own_key, "keyCompromise", now, "block", unproven=True),
        *_enter_live(connection, by_name, "privilegeWithdrawn", now, "block"),
    ]


def _enter_live(
    connection: Connection, query: Select[Any], reason: str, now: int, by: str, **more: bool
) -> list[str]:
    live = query.where(certificates.c.not_after >= now, revocations.c.serial.is_(None))
    entries = [Entry(each.serial, each.issuer, each.not_after) for each in connection.execute(live)]
    return [entry.serial for entry in entries if enter(connection, entry, REASONS[reason], now, by, **more)]


def enter(connection: Connection, entry: Entry, reason: int, now: int, by: str, **more: bool) -> bool:
    """Put a serial number in its issuer's CRL. False if it is there."""
    if not insert_new(connection, revocations, **entry._asdict(), reason=reason, time=now):
        return False
    details = {"serial": entry.serial, "issuer": entry.issuer, "reason": reason, "by": by, **more}
    audit.record(connection, now, "revoked", **details)
    if row := find(connection, entry.serial):
        device_records.summarize(connection, json.loads(row.identifiers))
    return True
