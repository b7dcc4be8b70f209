"""A wait that goes on while its device is away, and can say how much of it is left."""

import asyncio
import math
import time
from collections.abc import Callable

from agent.core.interfaces import Clock


class Timer:
    """It never reads the date, which may jump. A clock with a pace of its own has a `monotonic` method."""

    def __init__(self, clock: Clock, seconds: int) -> None:
        self.seconds = seconds
        self.task = asyncio.create_task(clock.sleep(seconds))
        self._monotonic: Callable[[], float] = getattr(clock, "monotonic", time.monotonic)
        self._end = self._monotonic() + seconds

    def remaining(self) -> int:
        """Whole seconds; 0 only once it is over."""
        return 0 if self.task.done() else max(0, math.ceil(self._end - self._monotonic()))

    def cancel(self) -> None:
        self.task.cancel()
        self._end = -math.inf
