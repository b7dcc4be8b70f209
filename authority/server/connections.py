"""Limits that uvicorn leaves open: how many connections, how slow a request, how long its headers."""

import asyncio
import contextlib
import functools
import ipaddress
import logging
import resource
import socket
import ssl
from typing import Any, cast

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from ..settings import Limits, Networks
from ..storage import audit
from .admission import Admission, Slot, origin_of

MAX_HEADER_BYTES = 16 * 1024  # with the trailers, and the framing of chunks
MAX_PIPELINED = 4
MAX_REPLY_SECONDS = 300
ACCEPT_PAUSE_SECONDS = 1
RESERVED_FILES = 256


async def accept(
    listeners: dict[socket.socket, ssl.SSLContext | None],
    server: uvicorn.Server,
    limits: Limits,
    proxies: Networks,
) -> None:
    """The listeners share one limit, as they share the process's files."""
    admission = Admission(_usable(limits.connections))
    await asyncio.gather(*(_accept(*each, server, limits, proxies, admission) for each in listeners.items()))


async def _accept(
    listener: socket.socket,
    context: ssl.SSLContext | None,
    server: uvicorn.Server,
    limits: Limits,
    proxies: Networks,
    admission: Admission,
) -> None:
    """uvicorn would learn of a connection only after its handshake, so it could not count those before."""
    loop = asyncio.get_running_loop()
    handshakes: set[asyncio.Task[None]] = set()

    async def handshake(stream: socket.socket, slot: Slot) -> None:
        try:
            await loop.connect_accepted_socket(
                lambda: _Connection(server, limits, admission, slot),
                stream,
                ssl=context,
                ssl_handshake_timeout=limits.idle_seconds if context else None,
            )
        except OSError:
            admission.leave(slot)

    listener.setblocking(False)
    try:
        while True:
            stream, address = await _next(listener)
            peer = ipaddress.ip_address(address.partition("%")[0])
            is_proxy = any((getattr(peer, "ipv4_mapped", None) or peer) in network for network in proxies)
            if slot := admission.admit(origin_of(address), is_proxy):
                slot.drop = functools.partial(_shut_down, stream)
                task = loop.create_task(handshake(stream, slot))
                handshakes.add(task)
                task.add_done_callback(handshakes.discard)
            else:
                stream.close()
    finally:
        for task in handshakes:
            task.cancel()


def _usable(connections: int) -> int:
    """Out of files, the CA could not even accept the connection for which it would drop another."""
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    usable = connections if files < 0 else min(connections, max(files - RESERVED_FILES, files // 2))
    if usable < connections:
        audit.emit("connections_limited", connections=usable, reason=f"the process may open {files} files")
    return usable


def _shut_down(stream: socket.socket) -> None:
    with contextlib.suppress(OSError):
        stream.shutdown(socket.SHUT_RDWR)


async def _next(listener: socket.socket) -> tuple[socket.socket, str]:
    while True:
        try:
            stream, address = await asyncio.get_running_loop().sock_accept(listener)
            return stream, address[0]
        except OSError as error:  # out of files or memory
            audit.emit("accept_failed", logging.WARNING, reason=str(error))
            await asyncio.sleep(ACCEPT_PAUSE_SECONDS)


class _Corked:
    """uvicorn writes a reply's head and body apart. Together they take one TLS record and one packet."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 2"):
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def flush(self) -> None:
        if self._head:
            self.write(b"")

    def close(self) -> None:
        self.flush()
        self._transport.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)


class _Connection(HttpToolsProtocol):
    """It always has a deadline: for the next request, or for the reply to the last."""

    def __init__(self, server: uvicorn.Server, limits: Limits, admission: Admission, slot: Slot) -> None:
        super().__init__(server.config, server.server_state, {})
        self._admission, self._slot = admission, slot
        self._idle_seconds = limits.idle_seconds
        self._timer: asyncio.TimerHandle | None = None
        self._header_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._corked = _Corked(transport)
        super().connection_made(cast(asyncio.Transport, self._corked))
        self._slot.drop = transport.abort
        self._abort_after(self._idle_seconds)

    def _abort_after(self, seconds: float | None) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self.loop.call_later(seconds, self.transport.abort) if seconds else None

    def data_received(self, data: bytes) -> None:
        self._header_bytes += len(data)
        super().data_received(data)
        if self._header_bytes > MAX_HEADER_BYTES or len(self.pipeline) > MAX_PIPELINED:
            self.transport.abort()

    def on_body(self, body: bytes) -> None:
        self._header_bytes -= len(body)
        super().on_body(body)

    def on_message_complete(self) -> None:
        self._header_bytes = 0
        self._admission.heard(self._slot)
        if not self.cycle.response_complete:
            self._abort_after(MAX_REPLY_SECONDS)
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self._corked.flush()
        self._abort_after(self._idle_seconds)
        super().on_response_complete()

    def shutdown(self) -> None:
        # A polite close would wait for each idle client to answer it.
        if self.cycle is None or self.cycle.response_complete:
            self.transport.abort()
        else:
            super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        self._abort_after(None)
        self._admission.leave(self._slot)
        super().connection_lost(exc)
