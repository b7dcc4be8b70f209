"""What the gateway remembers of a device from one connection to the next. None of it needs to last.

It saves work: an interrupted order is resumed and not placed again, and reconnecting skips no back-off.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from agent.core.acme.notes import Notes

from .errors import Restarted
from .transport.channel import Channel
from .transport.link import Link

MAX_ABSENT = 50_000  # devices remembered, beyond which the longest absent is forgotten


class RetryState:
    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self.channel: Channel | None = None  # of its newest connection
        self.digest = b""  # of the chain that it had while the rest was noted
        self.notes = Notes()
        self.failures = 0
        self.interruptions = 0
        self.back_off: asyncio.Task[None] | None = None
        self.lifetime: int | None = None  # of its last sound certificate
        self.in_a_row = 0  # orders, each soon after the one before
        self.last_order = 0  # by the CA's time
        self.rate_limit: asyncio.Task[None] | None = None

    def reset(self, digest: bytes) -> None:
        self.digest, self.notes = digest, Notes()
        self.failures = self.interruptions = 0

    def close(self) -> None:
        for wait in filter(None, (self.back_off, self.rate_limit)):
            wait.cancel()


class RetryStates:
    def __init__(self) -> None:
        self.present: dict[bytes, RetryState] = {}
        self.absent: OrderedDict[bytes, RetryState] = OrderedDict()

    @asynccontextmanager
    async def of(self, link: Link) -> AsyncIterator[RetryState]:
        """One connection of a device at a time: the newest, because an older one may be dead unnoticed."""
        name = link.identity.encoded
        retry = self.present[name] = self.present.get(name) or self.absent.pop(name, None) or RetryState()
        if retry.channel:
            retry.channel.end(Restarted("it connected again"))
        retry.channel = link.channel
        try:
            async with retry.lock:
                yield retry
        finally:
            if retry.channel is link.channel:
                self._mark_absent(name, retry)

    def close(self) -> None:
        for retry in self.absent.values():
            retry.close()

    def _mark_absent(self, name: bytes, retry: RetryState) -> None:
        retry.channel = None
        del self.present[name]
        if retry.failures or retry.interruptions or retry.in_a_row or retry.notes.values:
            self.absent[name] = retry
            if len(self.absent) > MAX_ABSENT:
                self.absent.popitem(last=False)[1].close()
