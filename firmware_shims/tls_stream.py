"""One verified TLS connection at a time, without stopping other tasks. MicroPython only."""

import asyncio
import gc
import select

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_ADDRESSES = 4

_EINPROGRESS = (115, 119, 36)  # Linux and rp2, ESP32, macOS
_READ_SIZE = 512


class TlsStream:
    """`roots` are DER. `reserve` bytes of heap are held between connections, so that TLS finds one piece.

    A certificate that does not verify is a ValueError, and any other failure an OSError.
    """

    def __init__(self, roots: "list[bytes]", reserve: int) -> None:
        self._roots = roots
        self._size = reserve
        self._reserve: "bytearray | None" = None
        self._socket: "Any" = None
        self._stream: "Any" = None
        self._peer: "tuple[str, int] | None" = None
        self.rest()

    async def send(self, host: str, port: int, head: bytes, body: bytes) -> None:
        """On the open connection if it leads there and is sound, else on a new one."""
        if self._peer == (host, port) and self._is_quiet():
            try:
                return await self._write(head, body)
            except OSError:
                pass
        socket: "Any" = __import__("socket")
        failure = OSError("the name has no address")
        # The firmware has no resolver that does not block.
        for address in socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)[:MAX_ADDRESSES]:
            try:
                self.close()
                self._socket = socket.socket(address[0], address[1], address[2])
                self._connect(host, address[-1])
                self._peer = (host, port)
                return await self._write(head, body)  # the handshake comes first, inside this
            except OSError as error:
                failure = error
        raise failure

    async def read(self) -> bytes:
        data: bytes = await self._stream.read(_READ_SIZE)
        return data

    def close(self) -> None:
        # After a failed handshake the TLS layer forgets its socket, so both are closed.
        opened = (self._stream and self._stream.s, self._socket)
        self._stream = self._socket = self._peer = None
        for layer in opened:
            try:
                if layer:
                    layer.close()
            except OSError:
                pass

    def rest(self) -> None:
        """Close, and take the reserve back before the application breaks it up."""
        self.close()
        gc.collect()
        try:
            self._reserve = self._reserve or bytearray(self._size)
        except MemoryError:
            pass

    def _connect(self, host: str, address: object) -> None:
        tls: "Any" = __import__("tls")
        stream: "Any" = asyncio.StreamReader
        self._socket.setblocking(False)
        try:
            self._socket.connect(address)
        except OSError as error:
            if error.args[0] not in _EINPROGRESS:
                raise
        context = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
        context.verify_mode = tls.CERT_REQUIRED
        for root in self._roots:
            context.load_verify_locations(root)
        self._reserve = None
        gc.collect()
        self._stream = stream(
            context.wrap_socket(self._socket, server_hostname=host, do_handshake_on_connect=False)
        )

    def _is_quiet(self) -> bool:
        """A server that has something to say between requests is hanging up."""
        poll: "Any" = select.poll()
        poll.register(self._socket, select.POLLIN)
        return not poll.poll(0)

    async def _write(self, head: bytes, body: bytes) -> None:
        # Handing the stream its buffer makes it wait until the socket is connected, and saves it a copy.
        for piece in (head, body):
            self._stream.out_buf = piece
            await self._stream.drain()
