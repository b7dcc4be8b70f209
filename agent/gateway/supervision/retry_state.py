"""What the gateway remembers of a device from one connection to the next. None of it needs to last.

It saves work: an interrupted order is resumed and not placed again, reconnecting skips no back-off, and a
board that wakes early is sent back to sleep without a word to the CA.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from agent.core.acme.notes import Notes
from agent.core.acme.schedule import History
from agent.core.holder.certificate import Certificate

from ..errors import Restarted
from ..fleet import Identity
from ..transport.channel import Channel
from ..transport.link import Link
from .remote import KeyStatus
from .timer import Timer

MAX_ABSENT = 50_000  # devices remembered, beyond which the longest absent is forgotten


class OrderNotes(Notes):
    """The flow's notes. `placed` counts the orders that have been in them."""

    def __init__(self) -> None:
        super().__init__()
        self.placed = 0
        self._url: str | None = None

    def save(self) -> None:
        if (order := self.get("order")) and order["url"] != self._url:
            self._url = order["url"]
            self.placed += 1


class RetryState:
    """Of one key."""

    def __init__(self, key: KeyStatus) -> None:
        self.key = key
        self.is_chain_checked = False
        self.live: Certificate | None = None  # only if its chain is sound
        self.history = History()
        self.renew_at: int | None = None  # by the CA's time
        self.next_look: Timer | None = None
        self.notes = OrderNotes()
        self.failures = 0
        self.interruptions = 0
        self.error: str | None = None  # of the last failure
        self.is_new_key_refused = False  # so that the CA's complaint is not about any one key
        self.back_off: Timer | None = None
        # The rate limit, which nothing that a device says can reset.
        self.lifetime: int | None = None  # of its last sound certificate
        self.in_a_row = 0  # orders, each soon after the one before
        self.last_order = 0  # by the CA's time
        self.rate_limit: Timer | None = None

    def timers(self) -> list[Timer]:
        """Those that must end before anything more is done for this key."""
        return [
            each for each in (self.next_look, self.back_off, self.rate_limit) if each and each.remaining()
        ]

    def remaining(self) -> int:
        return max((timer.remaining() for timer in self.timers()), default=0)

    def observe(self, key: KeyStatus) -> None:
        """If the chain has changed, another gateway has got the device past whatever was noted here."""
        if key != self.key:
            self.key, self.live, self.history, self.renew_at = key, None, History(), None
            self.look_again()
            self.clear_failures()

    def look_again(self) -> None:
        self.is_chain_checked = False
        if self.next_look:
            self.next_look.cancel()

    def clear_failures(self) -> None:
        self.notes.set(order=None)
        self.error, self.is_new_key_refused = None, False
        self.failures = self.interruptions = 0
        if self.back_off:
            self.back_off.cancel()


class DeviceState:
    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.lock = asyncio.Lock()
        self.channel: Channel | None = None  # of its newest connection
        self.line = ""  # likewise
        self.error = ""  # the device's own last one
        self.sleeps = False  # it has asked to, at some time
        self.return_at: int | None = None  # set from when it is told to sleep until it is heard again
        self.keys: list[RetryState] = []
        self._unlisted: list[RetryState] = []  # kept, so that hiding a key does not lift its rate limit

    def observe(self, keys: tuple[KeyStatus, ...]) -> None:
        known = self.keys + self._unlisted
        known += map(RetryState, keys[len(known) :])
        self.keys, self._unlisted = known[: len(keys)], known[len(keys) :]
        for retry, key in zip(self.keys, keys, strict=True):
            retry.observe(key)

    def close(self) -> None:
        for retry in self.keys + self._unlisted:
            for timer in retry.timers():
                timer.cancel()


class DeviceStates:
    def __init__(self) -> None:
        self.present: dict[bytes, DeviceState] = {}
        self.absent: OrderedDict[bytes, DeviceState] = OrderedDict()

    @asynccontextmanager
    async def of(self, link: Link) -> AsyncIterator[DeviceState]:
        """One connection of a device at a time: the newest, because an older one may be dead unnoticed."""
        name = link.identity.encoded
        state = self.present.get(name) or self.absent.pop(name, None) or DeviceState(link.identity)
        self.present[name] = state
        if state.channel:
            state.channel.end(Restarted("it connected again"))
        state.channel, state.line = link.channel, link.channel.line.name
        try:
            async with state.lock:
                yield state
        finally:
            if state.channel is link.channel:
                self._mark_absent(name, state)

    def close(self) -> None:
        for state in self.absent.values():
            state.close()

    def _mark_absent(self, name: bytes, state: DeviceState) -> None:
        state.channel = None
        self.absent[name] = self.present.pop(name)
        if len(self.absent) > MAX_ABSENT:
            self.absent.popitem(last=False)[1].close()
