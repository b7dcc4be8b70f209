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


class Case:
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
        self.ration: asyncio.Task[None] | None = None

    def start_afresh(self, digest: bytes) -> None:
        self.digest, self.notes = digest, Notes()
        self.failures = self.interruptions = 0

    def close(self) -> None:
        for wait in filter(None, (self.back_off, self.ration)):
            wait.cancel()


class Cases:
    def __init__(self) -> None:
        self.present: dict[bytes, Case] = {}
        self.absent: OrderedDict[bytes, Case] = OrderedDict()

    @asynccontextmanager
    async def of(self, link: Link) -> AsyncIterator[Case]:
        """One connection of a device at a time: the newest, because an older one may be dead unnoticed."""
        name = link.identity.encoded
        case = self.present[name] = self.present.get(name) or self.absent.pop(name, None) or Case()
        if case.channel:
            case.channel.end(Restarted("it connected again"))
        case.channel = link.channel
        try:
            async with case.lock:
                yield case
        finally:
            if case.channel is link.channel:
                self._shelve(name, case)

    def close(self) -> None:
        for case in self.absent.values():
            case.close()

    def _shelve(self, name: bytes, case: Case) -> None:
        case.channel = None
        del self.present[name]
        if case.failures or case.interruptions or case.in_a_row or case.notes.values:
            self.absent[name] = case
            if len(self.absent) > MAX_ABSENT:
                self.absent.popitem(last=False)[1].close()
