"""Sharing the connections fairly between addresses, so that none can shut the others out."""

import collections
import ipaddress
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..storage import audit

# Each connection costs some 60 KB of TLS buffers. An address may have this many that have asked for nothing.
MAX_SILENT = 1000
# A slow board is not hurried in its handshake for this long.
GRACE_SECONDS = 10
REPORT_SECONDS = 60
MAX_REPORTED = 1000


def origin_of(address: str) -> str:
    """What limits count by. One IPv6 host commands a whole /64."""
    if ":" not in address:
        return address
    parsed = ipaddress.IPv6Address(address.partition("%")[0])
    return str(parsed.ipv4_mapped or ipaddress.ip_network((parsed, 64), strict=False))


@dataclass(eq=False)
class Slot:
    """One connection, from before its handshake. `drop` closes it."""

    origin: str
    drop: Callable[[], object] = lambda: None
    opened: float = field(default_factory=time.monotonic)


class Admission:
    """One address may use every connection while no other wants one. Only the event loop calls this."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._total = 0
        # Each address's slots, with the one that has gone longest without a request first
        self._held: dict[str, dict[Slot, None]] = {}
        self._silent: dict[str, dict[Slot, None]] = {}
        # The addresses that hold each number of slots
        self._holding: dict[int, set[str]] = collections.defaultdict(set)
        self._reported: dict[str, tuple[float, int]] = {}

    def admit(self, origin: str, is_proxy: bool = False) -> Slot | None:
        silent = self._silent.get(origin, {})
        if len(silent) >= MAX_SILENT and not is_proxy:
            self._report(origin, f"it has {MAX_SILENT} connections that have sent no request")
            oldest = next(iter(silent))
            if time.monotonic() - oldest.opened < GRACE_SECONDS:
                return None
            self._evict(oldest)
        if self._total >= self._limit and not self._make_room(origin):
            return None
        slot = Slot(origin)
        self._silent.setdefault(origin, {})[slot] = None
        self._held.setdefault(origin, {})[slot] = None
        self._recount(origin, 1)
        return slot

    def _make_room(self, origin: str) -> bool:
        most = max(self._holding)
        greediest = next(iter(self._holding[most]))
        if most > len(self._held.get(origin, ())) + 1:
            self._report(greediest, f"all {self._limit} connections are in use, and it holds the most")
            self._evict(next(iter(self._silent.get(greediest) or self._held[greediest])))
            return True
        # Every address is at its share. Many addresses with one silent connection each still give way.
        oldest = next((slot for silent in self._silent.values() for slot in silent), None)
        if oldest and time.monotonic() - oldest.opened >= GRACE_SECONDS:
            self._report(oldest.origin, f"all {self._limit} connections are in use, and it is silent")
            self._evict(oldest)
            return True
        self._report(origin, f"all {self._limit} connections are in use; see `connections` under [limits]")
        return False

    def heard(self, slot: Slot) -> None:
        """A whole request has come."""
        _discard(self._silent, slot)
        held = self._held.get(slot.origin, {})
        if slot in held:
            held[slot] = held.pop(slot)

    def leave(self, slot: Slot) -> None:
        _discard(self._silent, slot)
        if _discard(self._held, slot):
            self._recount(slot.origin, -1)

    def _evict(self, slot: Slot) -> None:
        self.leave(slot)
        slot.drop()

    def _recount(self, origin: str, change: int) -> None:
        self._total += change
        count = len(self._held.get(origin, ()))
        self._holding[count - change].discard(origin)
        if not self._holding[count - change]:
            del self._holding[count - change]
        if count:
            self._holding[count].add(origin)

    def _report(self, origin: str, reason: str) -> None:
        """Once a minute for each address, with the number dropped since its last line."""
        now = time.monotonic()
        if origin not in self._reported and len(self._reported) >= MAX_REPORTED:
            self._reported = {key: each for key, each in self._reported.items() if each[0] > now}
            if len(self._reported) >= MAX_REPORTED:
                return
        due, dropped = self._reported.get(origin, (now, 0))
        if now < due:
            self._reported[origin] = due, dropped + 1
            return
        self._reported[origin] = now + REPORT_SECONDS, 0
        held = len(self._held.get(origin, ()))
        audit.emit(
            "connections_dropped",
            logging.WARNING,
            address=origin,
            held=held,
            dropped=dropped + 1,
            reason=reason,
        )


def _discard(slots: dict[str, dict[Slot, None]], slot: Slot) -> bool:
    own = slots.get(slot.origin, {})
    if slot not in own:
        return False
    del own[slot]
    if not own:
        del slots[slot.origin]
    return True
