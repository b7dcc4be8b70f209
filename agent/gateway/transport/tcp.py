"""The TCP listener. Connections that never authenticate cannot keep a device out.

Every connection is accepted at once, because the kernel's queue cannot tell one address from another.
Addresses then take turns to be greeted. None has a limit of its own, so a whole fleet may share one.
"""

import asyncio
import contextlib
import socket
from collections import Counter, OrderedDict, deque
from time import monotonic

from agent.core.errors import ConfigError
from agent.host.transport.listener import listen as listen_on
from agent.host.transport.listener import source_of

from ..errors import Silent
from . import lines
from .channel import Channel
from .interfaces import Handler

BACKLOG = 65535  # the kernel lowers it to net.core.somaxconn
MAX_STRANGERS = 512  # connections that have been greeted, and have not yet authenticated
STRANGER_GRACE = 3  # seconds, after which a stranger makes way if others are waiting
ACCEPTS_AT_ONCE = 64  # before the devices that are connected get a turn
FULL_PAUSE = 0.05
ERROR_PAUSE = 5
WARNING_INTERVAL = 60


def listen(address: tuple[str, int]) -> socket.socket:
    try:
        return listen_on(address, BACKLOG)
    except OSError as error:
        host, port = address
        raise ConfigError(f"cannot listen on {host}, port {port}: {error}.\nChoose another address") from None


def format_address(address: tuple[str, int]) -> str:
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


class TcpService:
    """It serves `max_connections` at once, and holds up to `spare` more while it chooses among them."""

    def __init__(self, listener: socket.socket, handler: Handler, max_connections: int, spare: int) -> None:
        self._listener = listener
        self._handler = handler
        self._max_connections = max_connections
        self._max_held = max_connections + spare
        self._held = 0  # connections of every kind
        self._served = 0  # those that have been greeted
        self._devices = 0  # those that have authenticated
        self._waiting: OrderedDict[str, deque[tuple[str, socket.socket]]] = OrderedDict()  # by source
        self._strangers: dict[Channel, tuple[str, float]] = {}  # with source and arrival, oldest first
        self._strangers_of: Counter[str] = Counter()
        self._has_waiting = asyncio.Event()
        self._next_warning = 0.0

    @property
    def unauthenticated(self) -> int:
        return self._held - self._devices

    async def run(self) -> None:
        try:
            async with asyncio.TaskGroup() as connections:
                connections.create_task(self._accept_all())
                while True:
                    await self._has_waiting.wait()
                    if self._served < self._max_connections and len(self._strangers) < MAX_STRANGERS:
                        connections.create_task(self._handle(*self._next_in_turn()))
                        await asyncio.sleep(0)  # lets it count itself among the strangers
                    elif not await self._evict_stranger():
                        await asyncio.sleep(FULL_PAUSE)
        finally:
            for queue in self._waiting.values():
                for _, connection in queue:
                    connection.close()

    async def _accept_all(self) -> None:
        while True:
            while self._devices >= self._max_connections:
                await asyncio.sleep(FULL_PAUSE)  # nobody could be served, so they wait in the kernel's queue
            for _ in range(ACCEPTS_AT_ONCE):
                connection, address = await self._accept()
                entry = (f"tcp://{format_address(address)}", connection)
                self._waiting.setdefault(source_of(address[0]), deque()).append(entry)
                self._held += 1
                self._has_waiting.set()
                if self._held > self._max_held:
                    self._drop_waiting()
            await asyncio.sleep(0)

    async def _accept(self) -> tuple[socket.socket, tuple[str, int]]:
        while True:
            try:
                return await asyncio.get_running_loop().sock_accept(self._listener)
            except ConnectionError:
                continue
            except OSError as error:
                self._warn(f"cannot accept a connection: {error.strerror}")
                await asyncio.sleep(ERROR_PAUSE)

    def _next_in_turn(self) -> tuple[str, lines.Line]:
        source = next(iter(self._waiting))
        self._waiting.move_to_end(source)
        line = lines.from_socket(*self._waiting[source].popleft())
        self._tidy(source)
        return source, line

    def _drop_waiting(self) -> None:
        """The newest of the source that has most."""
        source = max(self._waiting, key=lambda each: len(self._waiting[each]))
        self._warn_of(source)
        self._waiting[source].pop()[1].close()
        self._held -= 1
        self._tidy(source)

    def _tidy(self, source: str) -> None:
        if not self._waiting[source]:
            del self._waiting[source]
        if not self._waiting:
            self._has_waiting.clear()

    async def _evict_stranger(self) -> bool:
        """The oldest among the sources that have most, so that a slow device elsewhere keeps its time."""
        most = max(self._strangers_of.values(), default=0)
        for channel, (source, since) in self._strangers.items():
            if monotonic() - since < STRANGER_GRACE:
                break
            if 2 * self._strangers_of[source] > most:
                self._warn_of(source)
                self._forget_stranger(channel)
                channel.end(Silent("it did not authenticate"))
                # Its place is free only once it has closed; until then no other need go.
                await asyncio.sleep(FULL_PAUSE if self._served >= self._max_connections else 0)
                return True
        return False

    def _forget_stranger(self, channel: Channel) -> None:
        if channel in self._strangers:
            source = self._strangers.pop(channel)[0]
            self._strangers_of[source] -= 1
            if not self._strangers_of[source]:
                del self._strangers_of[source]

    async def _handle(self, source: str, line: lines.Line) -> None:
        channel, is_device = Channel(line, self._handler.timing), False
        self._served += 1
        self._strangers[channel] = (source, monotonic())
        self._strangers_of[source] += 1

        def admitted() -> None:
            nonlocal is_device
            is_device = True
            self._forget_stranger(channel)
            self._devices += 1
            if self._devices == self._max_connections:
                self._warn(f"full at {self._max_connections} connections; see max_connections, ulimit -n")

        try:
            await self._handler.handle(channel, admitted)
        finally:
            self._forget_stranger(channel)
            self._held -= 1
            self._served -= 1
            self._devices -= is_device
            with contextlib.suppress(OSError):
                await line.close()

    def _warn_of(self, source: str) -> None:
        if monotonic() >= self._next_warning:
            self._next_warning = monotonic() + WARNING_INTERVAL
            count = self._strangers_of[source] + len(self._waiting.get(source, ()))
            self._warn(
                f"{source} holds {count} of the {self.unauthenticated} connections that have not "
                "authenticated; some are closed to make way for others"
            )

    def _warn(self, detail: str) -> None:
        self._handler.report({"event": "warning", "detail": detail})
