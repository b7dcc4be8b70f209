"""Which state each device is in at one moment. Every query here reads the index devices_by_end alone."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Select, and_, false, func, or_, select, tuple_

from ...context import Authority
from ...storage.device_records import MAX_CLOCK_SKEW, Standing
from ...storage.schema import devices
from ...storage.statements import PAGE_ROWS, pages
from .search import Search

# The worst first. A blocked device is no emergency: the operator has already acted.
NEEDING_ATTENTION = ("revoked", "expired", "overdue")
STATES = (*NEEDING_ATTENTION, "blocked", "current")
RETIRED = "retired"
NEVER_ENROLLED = "never-enrolled"

_DEVICE = devices.c
_ORDER = (_DEVICE.ends, _DEVICE.identifier)


class Group(NamedTuple):
    """Devices of one state that are neighbours in the index: the `first`, then those of `condition`."""

    state: str
    first: list[str]
    condition: ColumnElement[bool]
    size: int


class Census:
    """The devices that match a search, as they stand at `now`."""

    def __init__(self, ca: Authority, connection: Connection, search: Search | None = None) -> None:
        self.now, self.search = ca.now(), search
        self.revoked_issuers = ca.issuers.revoked()
        issuers = sorted(self.revoked_issuers)
        self._is_cut_off = or_(_DEVICE.oldest_issuer.in_(issuers), _DEVICE.newest_issuer.in_(issuers))
        self._watched: ColumnElement[bool] = _DEVICE.standing == int(Standing.WATCHED)
        if issuers:
            self._watched &= ~self._is_cut_off
        self._connection = connection
        self._matching = [search.condition(connection)] if search else []
        self._groups: list[Group] | None = None

    def _conditions(self) -> Iterator[tuple[str, ColumnElement[bool]]]:
        now, standing, watched = self.now, _DEVICE.standing, self._watched
        yield "revoked", standing == int(Standing.REVOKED)
        if self.revoked_issuers:
            yield "revoked", and_(standing == int(Standing.WATCHED), self._is_cut_off)
        yield "expired", watched & (_DEVICE.ends < now)
        # Adding 0 leaves it to the end of the last page to say where in the index the next one starts.
        yield "overdue", and_(watched, self._is_late(), _DEVICE.ends + 0 >= now)
        yield "blocked", standing == int(Standing.BLOCKED)
        yield "current", watched & ~self._is_late()
        yield RETIRED, standing == int(Standing.RETIRED)

    def _is_late(self) -> ColumnElement[bool]:
        """As in the renewal information, a certificate that starts in the future is due at once."""
        return or_(_DEVICE.due < self.now, _DEVICE.starts > self.now + MAX_CLOCK_SKEW)

    def _count(self, condition: ColumnElement[bool]) -> int:
        query = select(func.count()).select_from(devices).where(condition, *self._matching)
        return self._connection.execute(query).scalar_one()

    def _group(self, state: str, condition: ColumnElement[bool]) -> Group:
        """A search tests every name, so the pass that counts them also keeps the first that it finds."""
        if not self.search:
            return Group(state, [], condition, self._count(condition))
        rows = self._connection.execute(self._names(condition).order_by(*_ORDER).limit(PAGE_ROWS)).all()
        first = [row.identifier for row in rows]
        if len(rows) < PAGE_ROWS:
            return Group(state, first, false(), len(rows))
        rest = condition & (tuple_(*_ORDER) > tuple_(*rows[-1]))
        return Group(state, first, rest, len(rows) + self._count(rest))

    def _counted(self) -> list[Group]:
        if self._groups is None:
            self._groups = [self._group(state, each) for state, each in self._conditions()]
        return self._groups

    def counts(self) -> dict[str, int]:
        counts = dict.fromkeys((*STATES, RETIRED), 0)
        for group in self._counted():
            counts[group.state] += group.size
        return counts

    def _names(self, condition: ColumnElement[bool]) -> Select[Any]:
        return select(*_ORDER).where(condition, *self._matching)

    def batches(self, states: Iterable[str]) -> Iterator[tuple[str, list[str]]]:
        """Every identifier in those states: the worst state first, and in it what ends first."""
        for group in self._counted():
            if group.state in states and group.first:
                yield group.state, group.first
            if group.state in states and group.size > len(group.first):
                for page in pages(self._connection, self._names(group.condition), _ORDER):
                    yield group.state, [row.identifier for row in page]

    def part(self, states: Iterable[str], skip: int, limit: int) -> Iterator[tuple[str, list[str]]]:
        """As `batches`, from the middle."""
        for group in self._counted():
            if group.state in states and limit > 0:
                if skip < group.size:
                    names = self._slice(group, skip, min(limit, group.size - skip))
                    limit -= len(names)
                    yield group.state, names
                skip = max(skip - group.size, 0)

    def _slice(self, group: Group, skip: int, limit: int) -> list[str]:
        names = group.first[skip : skip + limit]
        if len(names) < limit:
            query = self._names(group.condition).order_by(*_ORDER).offset(max(skip - len(group.first), 0))
            names += [row.identifier for row in self._connection.execute(query.limit(limit - len(names)))]
        return names

    def state_of(self, name: str) -> str | None:
        for state, condition in self._conditions():
            if self._count(condition & (_DEVICE.identifier == name)):
                return state
        return None

    def ending(self, start: int, end: int | None) -> tuple[int, int]:
        """How many overdue devices, and how many current ones, have a certificate that ends then."""
        query = select(func.count(), func.count().filter(self._is_late())).where(
            self._watched,
            _DEVICE.ends >= start,
            *([] if end is None else [_DEVICE.ends < end]),
        )
        both, overdue = self._connection.execute(query).one()
        return overdue, both - overdue
