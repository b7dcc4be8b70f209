"""Finding out how long the board may sleep. Its role does the work; this waits for the answer."""

import asyncio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .slot import KeySlot

# All in seconds.
LONGEST_SLEEP = 86400
USUAL_SLEEP = 21600
SHORTEST_SLEEP = 15
GREETING_WAIT = 2  # for a gateway to ask for the status; doubles with each restart of the session
RELEASED_GATEWAY_WAIT = 10  # of silence, after which a gateway that names no time has nothing to do
ORDER_WAIT = 60  # of silence, after which a pending order is taken to be given up

_POLL = 0.1


class SleepRequest:
    """The role sets `seconds` when nothing more is to be done now."""

    def __init__(self, slots: "list[KeySlot]") -> None:
        self.seconds: "int | None" = None
        self._slots = slots
        self._silence = 0.0
        self._is_known = False  # to the gateway
        self._is_time_promised = False

    def note(self, verb: object, seconds: object) -> None:
        self._silence = 0
        if verb == "status":
            self._is_known = True
        elif verb == "sleep":
            self._is_time_promised = True
            if isinstance(seconds, int):
                # The gateway is trusted with neither this time nor the certificate's dates.
                self.seconds = max(1, min(seconds, self._share_of_lifetime(20, LONGEST_SLEEP)))

    async def wait(self, restart_session: "Callable[[], None] | None") -> int:
        """A relayed board passes the way to restart its session, which makes a gateway ask for its status."""
        patience = GREETING_WAIT
        while self.seconds is None:
            await asyncio.sleep(_POLL)
            self._silence += _POLL
            if not restart_session or self._is_time_promised:
                continue
            is_ordering = any(slot.holder.has_order() for slot in self._slots)
            if not self._is_known:
                if self._silence >= (ORDER_WAIT if is_ordering else patience):
                    self._silence, patience = 0, 2 * patience
                    restart_session()
            elif self._silence >= RELEASED_GATEWAY_WAIT and not is_ordering and self._slots[0].leaf():
                return self._share_of_lifetime(30, USUAL_SLEEP)
        await asyncio.sleep(_POLL)  # for the reply to leave
        return self.seconds

    def _share_of_lifetime(self, divisor: int, longest: int) -> int:
        for slot in self._slots:
            leaf = slot.leaf()
            longest = min(longest, (leaf.not_after - leaf.not_before) // divisor if leaf else USUAL_SLEEP)
        return max(longest, SHORTEST_SLEEP)
