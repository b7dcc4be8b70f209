"""Repeating on a restored backup what its CA did afterwards, from the log or the audit log.

Only what takes something away is repeated, and account key changes. So entries from before the backup, and a
second run, change nothing.
"""

import datetime
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, exc, select

from ..attestation import certificates as attestation_certificates
from ..context import Authority
from ..errors import UsageError
from ..order_state import cancel_orders
from ..pki import publickeys
from ..pki.identifiers import parse_id
from ..storage import audit, certificate_records, schema
from ..storage.text_files import read_lines
from ..wire import ID, unb64
from . import operations

_Entry = dict[str, Any]
_GAP = re.compile("[0-9]+ lines of the log were lost")


class Replayed(NamedTuple):
    """How many entries of each event changed something, and why others could not be repeated."""

    repeated: dict[str, int]
    failed: list[str]


def _text(entry: _Entry, member: str, form: str) -> str:
    if not isinstance(entry.get(member), str) or not re.fullmatch(form, entry[member]):
        raise ValueError(f"its {member} is missing or wrong")
    return str(entry[member])


def _revoked(ca: Authority, entry: _Entry) -> object:
    reason, issuer = entry.get("reason"), entry.get("issuer")
    if (
        type(issuer) is not int
        or type(reason) is not int
        or reason not in certificate_records.REASONS.values()
    ):
        raise ValueError("its issuer or reason is missing or wrong")
    serial = _text(entry, "serial", "[0-9a-f]{32}")
    return operations.revoke(ca, serial, reason, issuer, spare_key=entry.get("unproven") is True)


def _key_blocked(ca: Authority, entry: _Entry) -> object:
    key = _text(entry, "key", "[0-9a-f]{64}")
    was_blocked = _is_blocked(ca, certificate_records.BLOCKED_KEY + key)
    return operations.revoke_key(ca, key) or not was_blocked


def _blocked(ca: Authority, entry: _Entry) -> object:
    identifier = parse_id(_text(entry, "identifier", ".+"))
    was_blocked = _is_blocked(ca, str(identifier))
    return operations.block(ca, identifier) or not was_blocked


def _is_blocked(ca: Authority, subject: str) -> bool:
    with ca.database.reading() as connection:
        return connection.execute(schema.blocks.select().filter_by(subject=subject)).first() is not None


def _recorded(ca: Authority, connection: Connection, changed: int, entry: _Entry, member: str) -> int:
    if changed:
        audit.record(connection, ca.now(), "replayed", of=entry["event"], **{member: entry[member]})
    return changed


def _account_closed(ca: Authority, entry: _Entry) -> object:
    account, status = _text(entry, "account", ID), entry["event"].removeprefix("account_")
    closing = schema.accounts.update().filter_by(id=account, status="valid").values(status=status)
    with operations.changing_policy(ca) as connection:
        cancel_orders(ca, connection, account)
        return _recorded(ca, connection, connection.execute(closing).rowcount, entry, "account")


def _account_key_changed(ca: Authority, entry: _Entry) -> object:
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


def _invitation_withdrawn(ca: Authority, entry: _Entry) -> object:
    row = schema.invitations.c
    spending = schema.invitations.update().where(
        row.kid == _text(entry, "kid", ID), row.uses_left.is_distinct_from(0)
    )
    with ca.database.writing() as connection:
        return _recorded(
            ca, connection, connection.execute(spending.values(uses_left=0)).rowcount, entry, "kid"
        )


def _attestation_revoked(ca: Authority, entry: _Entry) -> object:
    which = schema.attestations.c.serial == _text(entry, "serial", "[0-9a-f]{32}")
    with operations.changing_policy(ca) as connection:
        if not attestation_certificates.find(connection, which):
            raise ValueError("the backup lacks that attestation certificate; block its device")
        return attestation_certificates.revoke(connection, ca.now(), which)


def _station_removed(ca: Authority, entry: _Entry) -> object:
    name, log = _text(entry, "station", "[!-~]+"), schema.audit_log.c
    added_since = select(log.details).where(log.event == "station_added", log.time >= int(entry["time"]))
    with ca.database.writing() as connection:
        # The backup may have a later station of that name, with another token.
        if any(json.loads(details)["station"] == name for details in connection.scalars(added_since).all()):
            return False
        removed = connection.execute(schema.stations.delete().filter_by(name=name)).rowcount
        return _recorded(ca, connection, removed, entry, "station")


_HANDLERS: dict[str, Callable[[Authority, _Entry], object]] = {
    "revoked": _revoked,
    "key_blocked": _key_blocked,
    "blocked": _blocked,
    "account_revoked": _account_closed,
    "account_deactivated": _account_closed,
    "account_key_changed": _account_key_changed,
    "invitation_withdrawn": _invitation_withdrawn,
    "attestation_certificate_revoked": _attestation_revoked,
    "station_removed": _station_removed,
}


def parse_line(line: str) -> _Entry | None:
    """An entry with its `event`, and its `time` in Unix seconds. A collector may have put text before it."""
    before, brace, rest = line.partition("{")
    if "=" in before:  # a field of the text log, in which a client may have written all that follows
        return None
    try:
        entry = json.loads(brace + rest)
        moment = datetime.datetime.fromisoformat(entry["time"]).timestamp()
        event = entry.get("event", entry.get("message"))
    except (ValueError, TypeError, KeyError, RecursionError, OverflowError):
        return None
    return entry | {"event": event, "time": moment} if isinstance(event, str) else None


def _read(file: Path) -> list[_Entry]:
    found, is_log = [], False
    for number, line in enumerate(read_lines(file), 1):
        if entry := parse_line(line):
            is_log = True
            if entry["event"] in (*_HANDLERS, "unblocked") or _GAP.match(entry["event"]):
                found.append(entry | {"place": f"{file}, line {number}"})
        elif any(f'"{event}"' in line for event in _HANDLERS) and is_log:
            raise UsageError(f"{file}, line {number}: this entry is damaged.\nMend or delete the line")
    if not is_log:
        raise UsageError(
            f"{file} holds no entry of a CA's log.\n"
            "Give the output of `ca serve --log-format json`, or of `ca audit` without --json"
        )
    return found


def replay(ca: Authority, files: Iterable[Path]) -> Replayed:
    entries = sorted((entry for file in files for entry in _read(file)), key=lambda entry: entry["time"])
    last_word = {
        str(each.get("identifier")): each for each in entries if each["event"] in ("blocked", "unblocked")
    }
    result = Replayed({}, [])
    for entry in entries:
        event = entry["event"]
        if event == "unblocked" or (
            event == "blocked" and last_word[str(entry.get("identifier"))] is not entry
        ):
            continue
        if event not in _HANDLERS:
            result.failed.append(f"{entry['place']}: the log has a gap, so a revocation may be missing")
            continue
        try:
            if _HANDLERS[event](ca, entry):
                result.repeated[event] = result.repeated.get(event, 0) + 1
        except (ValueError, UsageError) as error:
            result.failed.append(f"{entry['place']}: {event}: {' '.join(str(error).split())}")
    return result
