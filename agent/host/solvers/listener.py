"""A TCP listener that lives only while challenges are being validated."""

import asyncio
import ssl

from agent.core.errors import EnrollError

from ..transport.listener import StreamHandler, listen, serve_streams


class Listener:
    def __init__(
        self, address: tuple[str, int], handler: StreamHandler, tls: ssl.SSLContext | None = None
    ) -> None:
        self._address = address
        self._handler = handler
        self._tls = tls
        self._serving: asyncio.Task[None] | None = None

    async def start(self) -> None:
        if self._serving is not None:
            return
        try:
            listener = listen(self._address)
        except OSError as error:
            host, port = self._address
            raise EnrollError(f"cannot listen on {host}:{port} for the CA's validation: {error}") from None
        self._serving = asyncio.create_task(serve_streams(listener, self._handler, self._tls))
        self._serving.add_done_callback(lambda _: listener.close())

    async def stop(self) -> None:
        serving, self._serving = self._serving, None
        if serving is not None:
            serving.cancel()
            await asyncio.wait([serving])
