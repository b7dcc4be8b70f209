"""One device, with what has happened to it."""

from collections.abc import Iterator

from sqlalchemy import Connection

from ...context import Authority
from ...errors import UsageError
from ...pki.backdating import time_of_issue
from ...pki.identifiers import Identifier
from ...storage import certificate_records
from ...storage.schema import certificates, certified
from ...wire import timestamp
from .. import listing
from . import entries
from .entries import Entry
from .states import NEVER_ENROLLED, Census

MAX_CERTIFICATES = 100


def unknown(identifier: Identifier) -> UsageError:
    return UsageError(
        f"this CA knows no device {identifier}.\n"
        "Search by part of its name: pkenroll ca devices --dir DIR --match TEXT"
    )


def device(ca: Authority, connection: Connection, identifier: Identifier) -> Entry:
    """Its entry, with a `history` that starts from the latest event."""
    census, name = Census(ca, connection), str(identifier)
    state = census.state_of(name)
    if state is None and not ca.attestation.knows(connection, identifier):
        raise unknown(identifier)
    (entry,) = entries.described(connection, census, [(state or NEVER_ENROLLED, [name])])
    events = [*_of_certificates(connection, name, census), *_of_entry(entry)]
    # The sort is stable, so of two events in one second, the one that was listed later counts as later.
    return entry | {"history": sorted(events, key=lambda event: event["time"])[::-1]}


def _event(time: str, event: str, detail: str, serial: str | None = None) -> Entry:
    return {"time": time, "event": event, "detail": detail, "serial": serial}


def _of_certificates(connection: Connection, name: str, census: Census) -> Iterator[Entry]:
    query = certificate_records.naming(name).add_columns(certified.c.released)
    rows = connection.execute(query.order_by(certificates.c.not_before.desc()).limit(MAX_CERTIFICATES)).all()
    for row in reversed(rows):
        shown = listing.described(row, census.now, census.revoked_issuers)
        detail = f"{row.key_type}, until {shown['not_after']}, to account {row.account}"
        detail += f", by issuer {row.issuer}, which is revoked" if shown["issuer_revoked"] else ""
        yield _event(timestamp(time_of_issue(row.not_before, row.not_after)), "issued", detail, row.serial)
        if shown["revoked"]:
            yield _event(shown["revoked"], "revoked", f"{row.key_type}, {shown['reason']}", row.serial)
    for time in {row.released for row in rows} - {None}:
        yield _event(timestamp(time), "released", "another account may take the name")


def _of_entry(entry: Entry) -> Iterator[Entry]:
    if entry["blocked"]:
        yield _event(entry["blocked"], "blocked", "it gets no more certificates")
    for held in entry["certificates"]:
        if held["retired"]:
            yield _event(held["retired"], "retired", f"its {held['key_type']} key is no longer watched")
    if failure := entry["last_failure"]:
        yield _event(failure["time"], "failed", f"{failure['type']}: {failure['detail']}")
