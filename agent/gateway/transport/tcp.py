"""The TCP listener. A crowd waits in the kernel's queue; those who never authenticate cannot keep it out."""

import asyncio
import contextlib
import socket
from time import monotonic

from agent.core.errors import ConfigError

from ..errors import Silent
from . import lines
from .channel import Channel
from .interfaces import Handler

BACKLOG = 65535  # the kernel lowers it to net.core.somaxconn
MAX_STRANGERS = 512  # connections that have not yet authenticated
STRANGER_GRACE = 3  # seconds, after which the oldest stranger makes way if others are waiting
FULL_PAUSE = 0.05
ERROR_PAUSE = 5


def listen(address: tuple[str, int]) -> socket.socket:
    host, port = address
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise ConfigError(
            f"cannot listen on {host}, port {port}: {reason}.\nChoose another address"
        ) from None
    listener.setblocking(False)
    return listener


def format_address(address: tuple[str, int]) -> str:
    return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"


class TcpService:
    def __init__(self, listener: socket.socket, handler: Handler, max_connections: int) -> None:
        self._listener = listener
        self._handler = handler
        self._max_connections = max_connections
        self._room = asyncio.Semaphore(max_connections)
        self._strangers: dict[Channel, float] = {}  # and when each came, oldest first

    async def run(self) -> None:
        async with asyncio.TaskGroup() as connections:
            while True:
                if self._room.locked():
                    self._warn(f"full at {self._max_connections} connections; see max_connections, ulimit -n")
                await self._room.acquire()
                line = await self._accept()
                await self._evict_unauthenticated()
                connections.create_task(self._handle(line))
                await asyncio.sleep(0)  # lets it count itself among the strangers

    async def _accept(self) -> lines.Line:
        while True:
            try:
                connection, address = await asyncio.get_running_loop().sock_accept(self._listener)
            except ConnectionError:
                continue
            except OSError as error:
                self._warn(f"cannot accept a connection: {error.strerror}")
                await asyncio.sleep(ERROR_PAUSE)
            else:
                return lines.from_socket(f"tcp://{format_address(address)}", connection)

    async def _evict_unauthenticated(self) -> None:
        while len(self._strangers) >= MAX_STRANGERS:
            oldest, since = next(iter(self._strangers.items()))
            if monotonic() - since < STRANGER_GRACE:
                await asyncio.sleep(FULL_PAUSE)
            else:
                del self._strangers[oldest]
                oldest.end(Silent("it did not authenticate"))

    async def _handle(self, line: lines.Line) -> None:
        channel = Channel(line, self._handler.timing)
        self._strangers[channel] = monotonic()

        def forget() -> None:
            self._strangers.pop(channel, None)

        try:
            await self._handler.handle(channel, forget)
        finally:
            forget()
            self._room.release()
            with contextlib.suppress(OSError):
                await line.close()

    def _warn(self, detail: str) -> None:
        self._handler.report({"event": "warning", "detail": detail})
