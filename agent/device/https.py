"""The flow's HTTP client on a board. A handshake is slow, so one connection serves a whole conversation."""

import asyncio

from agent.core.encoding import ALPHANUMERIC, spelt_with
from agent.core.errors import TryLater
from agent.core.wire import BadReply, ReplyLost, Response, quoted
from firmware_shims.http import Reply
from firmware_shims.tls_stream import TlsStream

MAX_URL = 1024
TIMEOUT = 60  # seconds to connect and send, and again to read the reply

_URL_CHARACTERS = ALPHANUMERIC + "-._~:/?[]@!$&'()*+,;=%"
_FAILURES = (OSError, ValueError, asyncio.TimeoutError)


def split_url(url: str) -> "tuple[str, int, str, str]":
    """The host, the port, both as the URL writes them, and the path."""
    parts = url[8:].split("/", 1)
    authority = parts[0]
    host, port = authority, "443"
    if ":" in authority and not authority.endswith("]"):
        host, port = authority.rsplit(":", 1)
    host = host[1:-1] if host.startswith("[") and host.endswith("]") else host
    if not (
        url.startswith("https://")
        and spelt_with(url, _URL_CHARACTERS, 9, MAX_URL)
        and spelt_with(host, ALPHANUMERIC + "-._:", 1, 253)
        and spelt_with(port, "0123456789", 1, 5)
        and 0 < int(port) < 65536
    ):
        raise BadReply("a board cannot use the URL " + quoted(url))
    return host, int(port), authority, "/" + "".join(parts[1:])


def _cause(error: BaseException) -> str:
    return quoted(error) or "no answer"


class BoardHttps:
    def __init__(self, roots: "list[bytes]", reserve: int) -> None:
        self._stream = TlsStream(roots, reserve)

    async def request(self, method: str, url: str, body: "bytes | None" = None) -> Response:
        host, port, authority, path = split_url(url)
        head = f"{method} {path} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: pkenroll\r\n"
        if body is not None:
            head += f"Content-Type: application/jose+json\r\nContent-Length: {len(body)}\r\n"
        reply, keep = Reply(method), False
        try:
            await self._send(host, port, head.encode() + b"\r\n", body or b"")
            await self._receive(host, reply)
            keep = reply.reusable
        finally:
            if not keep:
                self._stream.close()
        return Response(reply.status, reply.headers, bytes(reply.body))

    def close(self) -> None:
        self._stream.rest()

    async def _send(self, host: str, port: int, head: bytes, body: bytes) -> None:
        try:
            await asyncio.wait_for(self._stream.send(host, port, head, body), TIMEOUT)
        except _FAILURES as error:
            what = "cannot trust" if isinstance(error, ValueError) else "cannot reach"
            raise TryLater(f"{what} {host}: {_cause(error)}") from None

    async def _receive(self, host: str, reply: Reply) -> None:
        try:
            await asyncio.wait_for(self._read(reply), TIMEOUT)
        except _FAILURES as error:
            raise ReplyLost(f"no usable reply from {host}: {_cause(error)}") from None

    async def _read(self, reply: Reply) -> None:
        while not reply.feed(await self._stream.read()):
            pass
