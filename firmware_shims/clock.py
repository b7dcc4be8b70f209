"""A board's real-time clock, in seconds since 1970 whatever year its firmware counts from.

mbedTLS checks a certificate's dates against this clock, so a time that is learnt must be put into it.
"""

import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_YEAR_2000 = 946684800


def _epoch() -> int:
    return _YEAR_2000 if time.gmtime(0)[0] == 2000 else 0


def read() -> int:
    return int(time.time()) + _epoch()


def write(seconds: int) -> None:
    """Does nothing on the unix port, where the system keeps the time."""
    machine: "Any" = __import__("machine")
    if hasattr(machine, "RTC"):
        year, month, day, hour, minute, second, weekday = time.gmtime(seconds - _epoch())[:7]
        machine.RTC().datetime((year, month, day, weekday, hour, minute, second, 0))
