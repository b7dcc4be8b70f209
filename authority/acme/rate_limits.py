"""Rate limits, counted by each replica for itself."""

import collections
import math
import threading
import time

from ..errors import Problem

MAX_TRACKED = 100_000


class Rate:
    """A token bucket per key, which holds a minute's worth."""

    def __init__(self, per_minute: int, what: str) -> None:
        self._interval = 60 / per_minute
        self._detail = f"more than {per_minute} {what} in a minute"
        self._full_at: collections.OrderedDict[str, float] = collections.OrderedDict()
        self._lock = threading.Lock()

    def take(self, key: str) -> None:
        now = time.monotonic()
        with self._lock:
            debt = max(self._full_at.get(key, now) - now, 0) + self._interval
            if debt > 60:
                raise Problem("rateLimited", self._detail, headers={"Retry-After": str(math.ceil(debt - 60))})
            self._full_at[key] = now + debt
            self._full_at.move_to_end(key)
            if len(self._full_at) > MAX_TRACKED:
                self._full_at.popitem(last=False)
