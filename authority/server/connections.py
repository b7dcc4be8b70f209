"""Limits that uvicorn leaves open: how many connections, how slow a request, how long its headers."""

import asyncio

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from ..settings import Limits

MAX_HEADER_BYTES = 16 * 1024


class Connection(HttpToolsProtocol):
    limits = Limits()
    _request_timer: asyncio.TimerHandle | None = None
    _header_bytes: int | None = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._await_request()
        if len(self.connections) > self.limits.connections:
            transport.abort()

    def _await_request(self) -> None:
        self._stop_timer()
        self._request_timer = self.loop.call_later(self.limits.idle_seconds, self.transport.abort)

    def _stop_timer(self) -> None:
        if self._request_timer:
            self._request_timer.cancel()

    def data_received(self, data: bytes) -> None:
        if self._header_bytes is not None:
            self._header_bytes += len(data)
        super().data_received(data)
        if (self._header_bytes or 0) > MAX_HEADER_BYTES:
            self.transport.abort()

    def on_headers_complete(self) -> None:
        self._header_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._header_bytes = 0
        if not self.cycle.response_complete:
            self._stop_timer()
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self._await_request()
        super().on_response_complete()

    def shutdown(self) -> None:
        # A polite close would wait for each idle client to answer it.
        if self.cycle is None or self.cycle.response_complete:
            self.transport.abort()
        else:
            super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stop_timer()
        super().connection_lost(exc)
