"""Limits that uvicorn leaves open: how many connections, how slow a request, how long its headers."""

import asyncio
import contextlib
import logging
import socket
import ssl

import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from ..settings import Limits
from ..storage import audit

MAX_HEADER_BYTES = 16 * 1024  # with the trailers, and the framing of chunks
MAX_PIPELINED = 4
MAX_REPLY_SECONDS = 300
ACCEPT_PAUSE_SECONDS = 1


async def accept(
    listener: socket.socket, context: ssl.SSLContext, server: uvicorn.Server, limits: Limits
) -> None:
    """uvicorn would learn of a connection only after its handshake, so it could not count those before."""
    loop, state = asyncio.get_running_loop(), server.server_state
    handshakes: set[asyncio.Task[None]] = set()

    async def handshake(stream: socket.socket) -> None:
        with contextlib.suppress(OSError):
            await loop.connect_accepted_socket(
                lambda: _Connection(server, limits),
                stream,
                ssl=context,
                ssl_handshake_timeout=limits.idle_seconds,
            )

    listener.setblocking(False)
    try:
        while True:
            stream = await _next(listener)
            if len(handshakes) + len(state.connections) >= limits.connections:
                stream.close()
            else:
                task = loop.create_task(handshake(stream))
                handshakes.add(task)
                task.add_done_callback(handshakes.discard)
    finally:
        for task in handshakes:
            task.cancel()


async def _next(listener: socket.socket) -> socket.socket:
    while True:
        try:
            return (await asyncio.get_running_loop().sock_accept(listener))[0]
        except OSError as error:  # out of files or memory
            audit.emit("accept_failed", logging.WARNING, reason=str(error))
            await asyncio.sleep(ACCEPT_PAUSE_SECONDS)


class _Connection(HttpToolsProtocol):
    """It always has a deadline: for the next request, or for the reply to the last."""

    def __init__(self, server: uvicorn.Server, limits: Limits) -> None:
        super().__init__(server.config, server.server_state, {})
        self._idle_seconds = limits.idle_seconds
        self._timer: asyncio.TimerHandle | None = None
        self._header_bytes = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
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
        if not self.cycle.response_complete:
            self._abort_after(MAX_REPLY_SECONDS)
        super().on_message_complete()

    def on_response_complete(self) -> None:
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
        super().connection_lost(exc)
