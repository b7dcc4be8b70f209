"""The flow's HTTP client on a board. A handshake is slow, so one connection serves a whole conversation."""

import gc

from agent.core.acme.replies import BadReply, ReplyLost, Response, quoted
from agent.core.encoding import ALPHANUMERIC, spelt_with
from agent.core.errors import TryLater
from firmware_shims.net.http import Reply
from firmware_shims.net.tls_stream import TlsStream

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from agent.core.acme.replies import Json

MAX_URL = 1024

_URL_CHARACTERS = ALPHANUMERIC + "-._~:/?[]@!$&'()*+,;=%"
_NO_MEMORY = (12, 16)  # ENOMEM, and what MicroPython makes of MBEDTLS_ERR_MPI_ALLOC_FAILED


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


def _lacks_memory(error: Exception) -> bool:
    return bool(error.args) and (error.args[0] in _NO_MEMORY or "ALLOC_FAILED" in str(error))


class _Response(Response):
    """Most replies repeat the key, which is long for ML-KEM. It is held once, and a body not at all."""

    def __init__(self, reply: Reply, keys: "dict[str, str]") -> None:
        body: "Any" = reply.body  # a bytearray does all that the flow asks of it, and a copy takes room
        super().__init__(reply.status, reply.headers, body)
        self._keys = keys
        self._document: "Json | None" = None

    def json(self) -> "Json":
        if self._document is None:
            self._document, self.body = super().json(), b""
            challenges = self._document.get("challenges")
            self._share(self._document, "popKey")
            for challenge in [self._document] + (challenges if isinstance(challenges, list) else []):
                self._share(challenge, "key")
        return self._document

    def _share(self, document: object, name: str) -> None:
        if isinstance(document, dict) and isinstance(document.get(name), str):
            if document[name] not in self._keys:
                self._keys.clear()
            document[name] = self._keys.setdefault(document[name], document[name])


class BoardHttps:
    def __init__(self, roots: "list[bytes]", reserve: int) -> None:
        self._stream = TlsStream(roots, reserve)
        self.reserve = self._stream.reserve
        self._keys: "dict[str, str]" = {}

    async def request(self, method: str, url: str, body: "bytes | None" = None) -> Response:
        host, port, authority, path = split_url(url)
        head = f"{method} {path} HTTP/1.1\r\nHost: {authority}\r\nUser-Agent: pkenroll\r\n"
        if body is not None:
            head += f"Content-Type: application/jose+json\r\nContent-Length: {len(body)}\r\n"
        reply, is_sent, keep = Reply(method), False, False
        try:
            await self._stream.send(host, port, head.encode() + b"\r\n", body or b"")
            is_sent = True
            while not reply.feed(await self._stream.read()):
                pass
            keep = reply.reusable
        except (OSError, ValueError) as error:
            if is_sent:
                raise ReplyLost(f"no usable reply from {host}: {quoted(error)}") from None
            if _lacks_memory(error):
                raise MemoryError("TLS has no room") from None
            what = "trust" if isinstance(error, ValueError) else "reach"
            raise TryLater(f"cannot {what} {host}: {quoted(error)}") from None
        finally:
            if not keep:
                self._stream.close()
        gc.collect()  # what is kept from the reply then lies low in the heap, and splits no large gap
        return _Response(reply, self._keys)

    def close(self) -> None:
        self._keys.clear()
        self._stream.rest()
