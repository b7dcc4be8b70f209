"""Summing up events that repeat, so that nobody can fill the operator's disk by connecting."""

import asyncio
from dataclasses import dataclass

from .events import Event, Report

PERIOD = 60  # seconds
BURST = 10  # events of one kind from one origin that are shown singly in a period
MAX_ADDRESSES = 20  # of strangers, that are told apart in a period

# These are paced by the back-off and the rate limit, or shown only on request, and each is news.
_NEVER_SUMMED = ("issued", "failed", "progress", "current")


@dataclass(slots=True)
class _Tally:
    shown: int = 0
    held: int = 0
    last: Event | None = None


class RepeatFilter:
    """Passes events on. Beyond a burst, the last of each period stands for the rest, with their number in
    `repeats`. An origin that keeps it up gets no further burst until it has been quiet for a period.
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self._tallies: dict[tuple[str, str], _Tally] = {}
        self._addresses: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None

    def __call__(self, event: Event) -> None:
        if event["event"] in _NEVER_SUMMED:
            self._report(event)
            return
        tally = self._tallies.setdefault((event["event"], self._origin(event)), _Tally())
        if tally.shown < BURST:
            tally.shown += 1
            self._report(event)
        else:
            tally.held, tally.last = tally.held + 1, event
        self._timer = self._timer or asyncio.get_running_loop().call_later(PERIOD, self._end_period)

    def flush(self) -> None:
        """Report what is held back."""
        tallies, self._tallies = self._tallies, {}
        for key, tally in tallies.items():
            if tally.last:
                self._report({**tally.last, "repeats": tally.held})
                self._tallies[key] = _Tally(BURST)
        self._addresses &= {origin for _, origin in self._tallies}

    def _end_period(self) -> None:
        self.flush()
        self._timer = asyncio.get_running_loop().call_later(PERIOD, self._end_period)

    def _origin(self, event: Event) -> str:
        """A stranger chooses its port and its words, so neither tells it from the last one."""
        line: str = event.get("line", "")
        if "device" in event or not line.startswith("tcp://"):
            return str(event.get("device") or line or event.get("detail"))
        address = line.rpartition(":")[0]
        if len(self._addresses) < MAX_ADDRESSES:
            self._addresses.add(address)
        return address if address in self._addresses else "tcp://"
