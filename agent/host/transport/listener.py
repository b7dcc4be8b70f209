"""Listeners for short exchanges. Callers that stay silent can neither use up descriptors nor keep one out."""

import asyncio
import contextlib
import ipaddress
import socket
import ssl
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 8192
CONNECTION_SECONDS = 10
ERROR_PAUSE = 1

StreamHandler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


def listen(address: tuple[str, int], backlog: int | None = None) -> socket.socket:
    """Raises OSError, whose text is the bare reason."""
    host = address[0]
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(address, family=family, backlog=backlog, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        raise OSError(str(getattr(error, "strerror", None) or error).partition(" (while")[0]) from None
    listener.setblocking(False)
    return listener


def source_of(host: str) -> str:
    """The address, or for IPv6 its /64, since one machine can use all of that."""
    address = ipaddress.ip_address(host.partition("%")[0])
    if isinstance(address, ipaddress.IPv4Address):
        return host
    return str(address.ipv4_mapped or ipaddress.ip_network((address, 64), strict=False))


async def serve_sockets(
    listener: socket.socket, handle: Callable[[socket.socket], Coroutine[object, object, None]]
) -> None:
    """Until cancelled. Past the limit, the oldest connection of the source that has most is closed."""
    sources: dict[asyncio.Task[None], str] = {}  # oldest first

    def start(connection: socket.socket, source: str) -> None:
        task = asyncio.create_task(handle(connection))
        task.add_done_callback(lambda _: connection.close())
        task.add_done_callback(lambda _: sources.pop(task, None))
        sources[task] = source

    try:
        while True:
            try:
                connection, address = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                await asyncio.sleep(0 if isinstance(error, ConnectionError) else ERROR_PAUSE)
                continue
            start(connection, source_of(address[0]) if isinstance(address, tuple) else "")
            if len(sources) > MAX_CONNECTIONS:
                counts = Counter(sources.values())
                oldest = max(sources, key=lambda task: counts[sources[task]])
                del sources[oldest]
                oldest.cancel()
            await asyncio.sleep(0)  # accepting does not yield while callers are waiting
    finally:
        for task in sources:
            task.cancel()
        await asyncio.gather(*sources, return_exceptions=True)


async def serve_streams(
    listener: socket.socket, handler: StreamHandler, tls: ssl.SSLContext | None = None
) -> None:
    """Until cancelled. The time limit runs from before a connection's handshake until it has closed."""

    async def exchange(connection: socket.socket) -> None:
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader(MAX_REQUEST_BYTES)
        with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
            async with asyncio.timeout(CONNECTION_SECONDS):
                transport, protocol = await loop.connect_accepted_socket(
                    lambda: asyncio.StreamReaderProtocol(reader), connection, ssl=tls
                )
                writer = asyncio.StreamWriter(transport, protocol, reader, loop)
                try:
                    await handler(reader, writer)
                    writer.close()
                    await writer.wait_closed()
                except BaseException:
                    transport.abort()
                    raise

    await serve_sockets(listener, exchange)
