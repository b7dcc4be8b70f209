"""What a listener hands its connections to."""

from collections.abc import Callable
from typing import Protocol

from ..errors import LinkDown
from ..events import Report
from .channel import Channel, Timing


class Handler(Protocol):
    timing: Timing
    report: Report

    async def handle(self, channel: Channel, on_admission: Callable[[], None]) -> LinkDown:
        """Returns why the session ended. `on_admission` is called if it is one of our devices."""
