"""One verified TLS connection at a time, without stopping other tasks. MicroPython only.

It polls, where asyncio's streams and time limits would cost a board several KB of heap.
"""

import asyncio
import gc
import select
import time

from .heap import Reserve, run_handshake_step
from .sockets import connect, events

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# Seconds to shake hands and send, and again to read the reply. The reply to a POST gets twice as long,
# because a CA may validate or sign first, and stop if we hang up.
TIMEOUT = 60

_READ_SIZE = 256
_PAUSE = 0.005


class TlsStream:
    """`roots` are DER. `reserve` bytes of heap are held between connections, so that TLS finds room.

    A certificate that does not verify is a ValueError, and any other failure an OSError.
    """

    def __init__(self, roots: "list[bytes]", reserve: int) -> None:
        self._roots = roots
        self.reserve = Reserve(reserve)
        self._socket: "Any" = None
        self._tls: "Any" = None
        self._peer: "tuple[str, int] | None" = None
        self._since: "int | None" = None
        self._limit = TIMEOUT
        self.rest()

    async def send(self, host: str, port: int, head: bytes, body: bytes) -> None:
        """On the open connection if it leads there and is sound, else on a new one."""
        gc.collect()  # or what outlasts this exchange is strewn among its garbage, and no large gap stays
        # A server that has something to say between requests is hanging up.
        if self._peer == (host, port) and not events(self._socket, select.POLLIN):
            try:
                await self._write(head, body)
                return
            except OSError:
                pass
        self.rest()  # or the new context would split the gap of the old connection
        # The handshake comes first, inside the write, and needs much of an RP2040's 8 KB of C stack.
        # A task of its own has none of the callers' coroutines beneath it.
        await asyncio.create_task(self._open(host, port, head, body))

    async def read(self) -> bytes:
        while True:
            data: "bytes | None" = self._tls.read(_READ_SIZE)
            await self._pause(data is None)
            if data is not None:
                return data

    def close(self) -> None:
        # After a failed handshake the TLS layer forgets its socket, so both are closed.
        opened = (self._tls, self._socket)
        self._tls = self._socket = self._peer = self._since = None
        for layer in opened:
            try:
                if layer:
                    layer.close()
            except OSError:
                pass

    def rest(self) -> None:
        self.close()
        self.reserve.take()

    async def _open(self, host: str, port: int, head: bytes, body: bytes) -> None:
        await self._write(head, body, await self._connect(host, port))

    async def _connect(self, host: str, port: int) -> bool:
        """Whether TLS allocates from the heap."""
        tls: "Any" = __import__("tls")
        self._socket = await connect(host, port)
        context = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
        context.verify_mode = tls.CERT_REQUIRED
        for root in self._roots:
            context.load_verify_locations(root)
        uses_heap = self.reserve.release()
        self._tls = context.wrap_socket(self._socket, server_hostname=host, do_handshake_on_connect=False)
        self._peer = (host, port)
        return uses_heap

    async def _write(self, head: bytes, body: bytes, shakes_hands_in_heap: bool = False) -> None:
        self._since, self._limit = None, TIMEOUT
        for piece in (head, body):
            left = memoryview(piece)
            while left:
                if shakes_hands_in_heap and events(self._socket, select.POLLIN):
                    written = run_handshake_step(self._tls, left)
                else:
                    written = self._tls.write(left)
                shakes_hands_in_heap = shakes_hands_in_heap and not written
                left = left[written or 0 :]
                await self._pause(not written)
        self._since, self._limit = None, 2 * TIMEOUT if body else TIMEOUT

    async def _pause(self, is_stalled: bool) -> None:
        """Let other tasks run, and give up on a slow server. Setting the clock cannot upset this."""
        ticks: "Any" = time
        self._since = self._since or ticks.ticks_ms()
        if ticks.ticks_diff(ticks.ticks_ms(), self._since) > self._limit * 1000:
            raise OSError("no answer in time")
        await asyncio.sleep(_PAUSE if is_stalled else 0)
