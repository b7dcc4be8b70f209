"""A TCP listener that lives only while challenges are being validated."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import Awaitable, Callable

from agent.core.errors import EnrollError

MAX_CONNECTIONS = 64
MAX_REQUEST_BYTES = 8192
CONNECTION_SECONDS = 10

Handler = Callable[[asyncio.StreamReader, asyncio.StreamWriter], Awaitable[None]]


class Listener:
    def __init__(self, address: tuple[str, int], handler: Handler, tls: ssl.SSLContext | None = None) -> None:
        self._address = address
        self._handler = handler
        self._tls = tls
        self._server: asyncio.Server | None = None
        self._open: set[asyncio.StreamWriter] = set()

    async def start(self) -> None:
        if self._server is not None:
            return
        host, port = self._address
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            listening = socket.create_server(self._address, family=family, dualstack_ipv6=host == "::")
        except (OSError, ValueError) as error:
            reason = str(getattr(error, "strerror", None) or error).partition(" (")[0]
            raise EnrollError(f"cannot listen on {host}:{port} for the CA's validation: {reason}") from None
        patience = CONNECTION_SECONDS if self._tls else None
        self._server = await asyncio.start_server(
            self._serve,
            sock=listening,
            limit=MAX_REQUEST_BYTES,
            ssl=self._tls,
            ssl_handshake_timeout=patience,
        )

    async def stop(self) -> None:
        if self._server is not None:
            self._server.close()
            self._server = None
            for writer in list(self._open):
                writer.transport.abort()
            await asyncio.sleep(0)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._open.add(writer)
        try:
            with contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError, asyncio.CancelledError):
                if len(self._open) <= MAX_CONNECTIONS:
                    await asyncio.wait_for(self._handler(reader, writer), CONNECTION_SECONDS)
        finally:
            self._open.discard(writer)
            writer.close()
