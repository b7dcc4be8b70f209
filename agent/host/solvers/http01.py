"""http-01 (RFC 8555, section 8.3) by our own listener, which serves the answers and nothing else."""

import asyncio

from .listener import Listener

_PATH = "/.well-known/acme-challenge/"
_REPLY = b"HTTP/1.1 %s\r\nContent-Type: text/plain\r\nContent-Length: %d\r\nConnection: close\r\n\r\n%s"


class HttpListener:
    challenge = "http-01"

    def __init__(self, address: tuple[str, int]) -> None:
        self._listener = Listener(address, self._answer)
        self._answers: dict[bytes, bytes] = {}

    async def present(self, identifier: tuple[str, str], token: str, key_authorization: str) -> None:
        self._answers[f"GET {_PATH}{token}".encode()] = key_authorization.encode()
        await self._listener.start()

    async def deliver(self, identifier: tuple[str, str], token: str, proof: str) -> None:
        await self.present(identifier, token, proof)

    async def ready(self) -> None:
        pass

    async def clean_up(self) -> None:
        self._answers.clear()
        await self._listener.stop()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        head = await reader.readuntil(b"\r\n\r\n")
        body = self._answers.get(head.partition(b" HTTP/")[0], b"")
        writer.write(_REPLY % (b"200 OK" if body else b"404 Not Found", len(body), body))
        await writer.drain()
