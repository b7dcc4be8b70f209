"""A standalone board's attempts at its CA, remembered across deep sleep with few writes to flash."""

from os import urandom

TYPE_CHECKING = False
if TYPE_CHECKING:
    from agent.core.acme.notes import Notes

# A clock that is set to the same time at every wake seems to stay this close after the last attempt.
_STANDSTILL = 30  # seconds


class Attempts:
    """`failures` counts those that have failed in a row."""

    def __init__(self, notes: "Notes") -> None:
        self._notes = notes
        self.failures: int = notes.get("failures") or 0

    def time_left(self, now: int) -> int:
        """Until the next attempt, if the application has woken the board well before it; otherwise 0."""
        start, wait = self._notes.get("attempt") or (0, 0)
        if not _STANDSTILL <= now - start < wait - wait // 10:
            return 0
        self._notes.set(wakes_early=True)
        left: int = start + wait - now
        return left

    def note(self, now: int, wait: int, will_sleep: bool) -> None:
        """Each attempt is written only for a board that also wakes between attempts."""
        notes = self._notes
        stored: int = notes.get("failures") or 0
        start, last_wait = notes.get("attempt") or (0, 0)
        failures = self.failures
        if failures > stored:
            # Count in steps that grow, each with the chance that keeps the count right on average.
            step = max(1, stored // 2)
            failures = stored + step if will_sleep and urandom(1)[0] * step < 256 else stored
        is_over = not 0 <= now - start < last_wait - last_wait // 10
        if failures != stored or (will_sleep and (not start or (notes.get("wakes_early") and is_over))):
            try:
                notes.set(failures=failures or None, attempt=[now, wait])
            except OSError:  # a full or worn flash must not keep the board awake
                pass
