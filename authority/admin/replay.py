"""Repeating on a restored backup what its CA did afterwards, from the log or the audit log.

Only what takes something away is repeated, with retirements and account key changes. Entries from before the
backup, and a second run, change nothing.
"""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, exc, select

from ..attestation import certificates as attestation_certificates
from ..context import Authority
from ..errors import UsageError
from ..order_state import cancel_orders
from ..pki import publickeys
from ..pki.backdating import time_of_issue
from ..pki.identifiers import parse_id
from ..storage import audit, certificate_records, device_records, schema
from ..wire import ID, unb64
from . import log_entries, operations
from .fleet import retirement
from .log_entries import Entry


class Replayed(NamedTuple):
    """How many entries of each event changed something, and why others could not be repeated."""

    repeated: dict[str, int]
    failed: list[str]


def _text(entry: Entry, member: str, form: str) -> str:
    if not isinstance(entry.get(member), str) or not re.fullmatch(form, entry[member]):
        raise ValueError(f"its {member} is missing or wrong")
    return str(entry[member])


def _revoked(ca: Authority, entry: Entry) -> object:
    reason, issuer = entry.get("reason"), entry.get("issuer")
    if (
        type(issuer) is not int
        or type(reason) is not int
        or reason not in certificate_records.REASONS.values()
    ):
        raise ValueError("its issuer or reason is missing or wrong")
    serial = _text(entry, "serial", "[0-9a-f]{32}")
    return operations.revoke(ca, serial, reason, issuer, spare_key=entry.get("unproven") is True)


def _key_blocked(ca: Authority, entry: Entry) -> object:
    key = _text(entry, "key", "[0-9a-f]{64}")
    was_blocked = _is_blocked(ca, certificate_records.BLOCKED_KEY + key)
    return operations.revoke_key(ca, key) or not was_blocked


def _key_blocked_for_account(ca: Authority, entry: Entry) -> object:
    key, account = _text(entry, "key", "[0-9a-f]{64}"), _text(entry, "account", ID)
    with operations.changing_policy(ca) as connection:
        is_new = certificate_records.block_key_for(connection, account, key, ca.now())
        return _recorded(ca, connection, is_new, entry, "key")


def _retirement_changed(ca: Authority, entry: Entry) -> object:
    name, time = str(parse_id(_text(entry, "identifier", ".+"))), int(entry["time"])
    if not entry["keys"]:
        raise ValueError("its keys are missing or wrong")
    undo = entry["event"] == "retirement_undone"
    with operations.changing_policy(ca) as connection:
        row = connection.execute(device_records.WITH_CERTIFICATES.where(schema.devices.c.identifier == name))
        # What the backup has from after the entry stands: a certificate, or another retirement.
        kinds = [
            each.kind
            for device in row.all()
            for each in device_records.newest(device)
            if each.kind in entry["keys"]
            and (each.retired is not None) == undo
            and (each.retired or time_of_issue(each.not_before, each.not_after)) <= time
        ]
        if kinds:
            retirement.set_retired(connection, name, kinds, None if undo else time)
        return _recorded(ca, connection, len(kinds), entry, "identifier")


def _issuer_revoked(ca: Authority, entry: Entry) -> object:
    """Repeating it takes the root key."""
    number = entry.get("issuer")
    if type(number) is not int:
        raise ValueError("its issuer is missing or wrong")
    if number in ca.issuers.numbers() and not ca.issuers.is_revoked(number):
        first = "pkenroll ca rotate, and then " if number == ca.issuers.newest() else ""
        raise ValueError(
            f"this backup still trusts issuer {number}. Before you serve it, run: "
            f"{first}pkenroll ca revoke-issuer {number}"
        )
    return False


def _blocked(ca: Authority, entry: Entry) -> object:
    identifier = parse_id(_text(entry, "identifier", ".+"))
    was_blocked = _is_blocked(ca, str(identifier))
    return operations.block(ca, identifier) or not was_blocked


def _is_blocked(ca: Authority, subject: str) -> bool:
    with ca.database.reading() as connection:
        return connection.execute(schema.blocks.select().filter_by(subject=subject)).first() is not None


def _recorded(ca: Authority, connection: Connection, changed: int, entry: Entry, member: str) -> int:
    if changed:
        audit.record(connection, ca.now(), "replayed", of=entry["event"], **{member: entry[member]})
    return changed


def _account_closed(ca: Authority, entry: Entry) -> object:
    account, status = _text(entry, "account", ID), entry["event"].removeprefix("account_")
    closing = schema.accounts.update().filter_by(id=account, status="valid").values(status=status)
    with operations.changing_policy(ca) as connection:
        cancel_orders(ca, connection, account)
        return _recorded(ca, connection, connection.execute(closing).rowcount, entry, "account")


def _account_key_changed(ca: Authority, entry: Entry) -> object:
    old, new = (_text(entry, member, "[A-Za-z0-9_-]{43}") for member in ("old_thumbprint", "thumbprint"))
    key = publickeys.parse(unb64(entry.get("public_key")))
    changing = schema.accounts.update().filter_by(id=_text(entry, "account", ID), thumbprint=old)
    try:
        with operations.changing_policy(ca) as connection:
            changed = connection.execute(changing.values(thumbprint=new, spki=key.spki)).rowcount
            return _recorded(ca, connection, changed, entry, "account")
    except exc.IntegrityError:
        raise ValueError(
            "the new key has made another account since; release the names to that one"
        ) from None


def _invitation_withdrawn(ca: Authority, entry: Entry) -> object:
    row = schema.invitations.c
    spending = schema.invitations.update().where(
        row.kid == _text(entry, "kid", ID), row.uses_left.is_distinct_from(0)
    )
    with ca.database.writing() as connection:
        return _recorded(
            ca, connection, connection.execute(spending.values(uses_left=0)).rowcount, entry, "kid"
        )


def _attestation_revoked(ca: Authority, entry: Entry) -> object:
    which = schema.attestations.c.serial == _text(entry, "serial", "[0-9a-f]{32}")
    with operations.changing_policy(ca) as connection:
        if not attestation_certificates.find(connection, which):
            raise ValueError("the backup lacks that attestation certificate; block its device")
        return attestation_certificates.revoke(connection, ca.now(), which)


def _station_removed(ca: Authority, entry: Entry) -> object:
    name, log = _text(entry, "station", "[!-~]+"), schema.audit_log.c
    added_since = select(log.details).where(log.event == "station_added", log.time >= int(entry["time"]))
    with ca.database.writing() as connection:
        # The backup may have a later station of that name, with another token.
        if any(json.loads(details)["station"] == name for details in connection.scalars(added_since).all()):
            return False
        removed = connection.execute(schema.stations.delete().filter_by(name=name)).rowcount
        return _recorded(ca, connection, removed, entry, "station")


_HANDLERS: dict[str, Callable[[Authority, Entry], object]] = {
    "revoked": _revoked,
    "key_blocked": _key_blocked,
    "key_compromise_unproven": _key_blocked_for_account,
    "blocked": _blocked,
    "retired": _retirement_changed,
    "retirement_undone": _retirement_changed,
    "issuer_revoked": _issuer_revoked,
    "account_revoked": _account_closed,
    "account_deactivated": _account_closed,
    "account_key_changed": _account_key_changed,
    "invitation_withdrawn": _invitation_withdrawn,
    "attestation_certificate_revoked": _attestation_revoked,
    "station_removed": _station_removed,
}


def replay(ca: Authority, files: Iterable[Path]) -> Replayed:
    with ca.database.reading() as connection:
        entries = log_entries.standing(connection, files, _HANDLERS)
    result = Replayed({}, [])
    for entry in entries:
        event = entry["event"]
        if event not in _HANDLERS:
            result.failed.append(f"{entry['place']}: the log has a gap, so a revocation may be missing")
            continue
        try:
            if _HANDLERS[event](ca, entry):
                result.repeated[event] = result.repeated.get(event, 0) + 1
        except (ValueError, UsageError) as error:
            result.failed.append(f"{entry['place']}: {event}: {' '.join(str(error).split())}")
    return result
