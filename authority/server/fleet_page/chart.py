"""The bars of the chart of when certificates end."""

import math
import time
from typing import NamedTuple

from ...admin.fleet.states import Census

MAX_BARS = 15

_HOUR, _DAY = 3600, 86400
_STEPS = {
    60: "minute",
    300: "5 minutes",
    900: "15 minutes",
    _HOUR: "hour",
    2 * _HOUR: "2 hours",
    6 * _HOUR: "6 hours",
    _DAY: "day",
    2 * _DAY: "2 days",
    7 * _DAY: "week",
    30 * _DAY: "30 days",
    91 * _DAY: "13 weeks",
    365 * _DAY: "year",
    3650 * _DAY: "10 years",
}


class Bar(NamedTuple):
    label: str
    expired: int
    overdue: int
    current: int

    @property
    def total(self) -> int:
        return self.expired + self.overdue + self.current


class Chart(NamedTuple):
    step: str
    bars: list[Bar]


def chart(census: Census, lifetime: int) -> Chart:
    """It spans one default lifetime. Whatever ends after that shares a last bar."""
    step = next(each for each in _STEPS if each * MAX_BARS >= lifetime)
    form = "%H:%M" if lifetime <= _DAY else "%d %b" if step < 91 * _DAY else "%b %Y"
    bars = [Bar("Ended", census.counts()["expired"], 0, 0)]
    starts = range(census.now, census.now + math.ceil((lifetime + 1) / step) * step, step)
    for start in starts:
        bars.append(Bar(time.strftime(form, time.gmtime(start)), 0, *census.ending(start, start + step)))
    later = Bar("Later", 0, *census.ending(starts.stop, None))
    return Chart(_STEPS[step], [*bars, later] if later.total else bars)
