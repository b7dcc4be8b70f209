"""Devices as the command and the page describe them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, select

from ...context import Authority
from ...pki.backdating import time_of_issue
from ...storage import device_records
from ...storage.device_records import MAX_CLOCK_SKEW, Newest
from ...storage.schema import device_activity, devices
from ...storage.statements import PAGE_ROWS
from ...wire import timestamp
from .search import Search
from .states import NEVER_ENROLLED, RETIRED, Census

Entry = dict[str, Any]


def listed(ca: Authority, connection: Connection, census: Census, states: Sequence[str]) -> Iterator[Entry]:
    """The worst first, a batch at a time."""
    yield from described(connection, census, census.batches(states))
    if NEVER_ENROLLED in states:
        batches = ((NEVER_ENROLLED, names) for names in never_enrolled(ca, connection, census.search))
        yield from described(connection, census, batches)


def never_enrolled(ca: Authority, connection: Connection, search: Search | None) -> Iterator[list[str]]:
    """In the order of the inventory."""
    lines = (name for name, _ in ca.attestation.inventory.get().entries() if not search or search.finds(name))
    while batch := list(itertools.islice(lines, PAGE_ROWS)):
        known = set(connection.scalars(select(devices.c.identifier).where(devices.c.identifier.in_(batch))))
        yield [name for name in batch if name not in known]


def described(
    connection: Connection, census: Census, batches: Iterable[tuple[str, list[str]]]
) -> Iterator[Entry]:
    for state, names in batches:
        rows, activities = (
            {row.identifier: row for row in connection.execute(query.where(table.c.identifier.in_(names)))}
            for query, table in (
                (device_records.WITH_CERTIFICATES, devices),
                (select(device_activity), device_activity),
            )
        )
        for name in names:
            yield _entry(census, name, state, rows.get(name), activities.get(name))


def _entry(census: Census, name: str, state: str, row: Any, activity: Any) -> Entry:
    held = device_records.newest(row) if row else []
    counted = [each for each in held if each.retired is None] or held
    # An issuance is contact too, even one from before the CA kept notes, or whose note a crash lost.
    contacts = [
        time_of_issue(each.not_before, each.not_after) for each in held if each.not_before <= census.now
    ]
    contacts += [activity.heard] if activity and activity.heard else []
    return {
        "identifier": name,
        "state": state,
        "not_after": timestamp(row.ends) if held else None,
        "renew_by": timestamp(row.due) if held else None,
        "key_types": [each.key_type for each in counted],
        "proved_by": row.proved_by if row else None,
        "last_heard": timestamp(max(contacts)) if contacts else None,
        "last_failure": _failure(activity, held) if activity and activity.failed else None,
        "blocked": _time(row.blocked) if row else None,
        "certificates": [_certificate(census, each) for each in held],
    }


def _failure(activity: Any, held: list[Newest]) -> Entry:
    return {
        "time": timestamp(activity.failed),
        "type": activity.failure_type,
        "detail": activity.failure_detail,
        "account": activity.failure_account,
        "by_another_account": bool(held) and all(each.account != activity.failure_account for each in held),
    }


def _certificate(census: Census, held: Newest) -> Entry:
    return {
        "kind": held.kind,
        "state": _state(census, held),
        "key_type": held.key_type,
        "serial": held.serial,
        "account": held.account,
        "issuer": held.issuer,
        "not_before": timestamp(held.not_before),
        "renew_by": timestamp(held.due),
        "not_after": timestamp(held.not_after),
        "retired": _time(held.retired),
    }


def _state(census: Census, held: Newest) -> str:
    if held.retired is not None:
        return RETIRED
    if held.revoked is not None or held.issuer in census.revoked_issuers:
        return "revoked"
    if held.not_after < census.now:
        return "expired"
    return "overdue" if held.due < census.now or held.not_before > census.now + MAX_CLOCK_SKEW else "current"


def _time(seconds: int | None) -> str | None:
    return None if seconds is None else timestamp(seconds)
