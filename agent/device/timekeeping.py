"""What a standalone board believes the time to be. A time before the stored floor is no time at all."""

import asyncio

from firmware_shims import clock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from agent.core.acme.notes import Notes

# The floor trails the time by one to two of these, so a clock that was a little fast can be put right.
FLOOR_STEP = 86400

_LONGEST_SLEEP = 3600  # a board's timers wrap after six days


class BoardClock:
    """`floor` is from when the board was flashed; `notes` keeps the later ones."""

    def __init__(self, floor: int, notes: "Notes") -> None:
        self._first_floor = floor
        self._notes = notes
        self.was_set = False  # since the board started; until then, the clock may have stood still in sleep

    def floor(self) -> int:
        noted: int = self._notes.get("floor") or 0
        return max(self._first_floor, noted)

    def now(self) -> "int | None":
        now = clock.read()
        return now if now >= self.floor() else None

    def set(self, seconds: int) -> bool:
        if seconds < self.floor():
            return False
        clock.write(seconds)
        self.was_set = True
        return True

    def raise_floor(self, ca_time: "int | None") -> None:
        """A floor in the future would stop the board until then, so neither clock can raise it alone."""
        floor = min(ca_time or 0, clock.read()) - FLOOR_STEP
        if floor >= self.floor() + FLOOR_STEP:
            self._notes.set(floor=floor)

    async def sleep(self, seconds: float) -> None:
        while seconds > 0:
            await asyncio.sleep(min(seconds, _LONGEST_SLEEP))
            seconds -= _LONGEST_SLEEP
