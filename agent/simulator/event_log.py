"""The gateway's events, kept so that another thread can wait for them."""

import threading
from collections import defaultdict

from agent.gateway.events import Event

from .errors import SimulationError


class EventLog:
    def __init__(self) -> None:
        self.events: list[Event] = []
        # The key types for which the gateway installed a chain, or found a sound one.
        self.enrolled: dict[str, set[str]] = {}
        self.troubles: dict[str, Event] = {}  # each device's last, unless it has got over it
        self._by_kind: defaultdict[tuple[str, str | None], list[Event]] = defaultdict(list)
        self._changed = threading.Condition()

    def add(self, event: Event) -> None:
        kind, serial = event["event"], event.get("device")
        with self._changed:
            self.events.append(event)
            for whose in {serial, None}:
                self._by_kind[kind, whose].append(event)
            if serial and kind in ("issued", "current"):
                key_type = event.get("key_type", "")
                self.enrolled.setdefault(serial, set()).add(key_type)
                if self.troubles.get(serial, {}).get("key_type", key_type) == key_type:
                    self.troubles.pop(serial, None)
            elif serial and kind in ("failed", "rejected", "crashed"):
                self.troubles[serial] = event
            self._changed.notify_all()

    def find(self, kind: str, serial: str | None = None) -> list[Event]:
        with self._changed:
            return list(self._by_kind[kind, serial])

    def wait_for(self, kind: str, serial: str | None, count: int, timeout: float) -> Event:
        with self._changed:
            found = self._by_kind[kind, serial]
            if not self._changed.wait_for(lambda: len(found) >= count, timeout):
                raise SimulationError(
                    f"there were {len(found)} `{kind}` events after {timeout} s, not {count}.\n"
                    f"The last events: {self.events[-3:]}"
                )
            return found[count - 1]
