"""The queue for the CA, so that a whole fleet can ask at once and a slow device holds up no other."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic


class QueueSlot:
    """One of the `slots`, in order of arrival.

    Once its device has kept it waiting for `allowance` seconds in all, the place goes to the next in the
    queue and this order carries on without one: at the device's pace it is no load on the CA.
    """

    def __init__(self, slots: asyncio.Semaphore, allowance: float) -> None:
        self._slots = slots
        self._allowance = allowance
        self._held = self._is_forfeit = False

    async def take(self) -> None:
        await self._slots.acquire()
        self._held = True
        if self._is_forfeit:
            self.release()

    def release(self) -> None:
        """A place that it has yet to get is passed on too."""
        self._is_forfeit = True
        if self._held:
            self._held = False
            self._slots.release()

    @contextmanager
    def waiting_for_device(self) -> Iterator[None]:
        start = monotonic()
        timer = asyncio.get_running_loop().call_later(self._allowance, self.release)
        try:
            yield
        finally:
            timer.cancel()
            self._allowance -= monotonic() - start
