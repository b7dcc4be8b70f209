"""Answering http-01 on a board, for a CA that takes neither invitations nor attestation."""

import asyncio

from agent.core.errors import ConfigError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_CONNECTIONS = 4
MAX_REQUEST = 2048  # bytes
TIMEOUT = 10  # seconds


class Http01:
    """It listens only while a challenge is open."""

    challenge = "http-01"

    def __init__(self, host: str, port: int) -> None:
        self._address = (host, port)
        self._answers: "dict[bytes, bytes]" = {}
        self._server: "Any" = None
        self._connections = 0

    async def present(self, identifier: "tuple[str, str]", token: str, key_authorization: str) -> None:
        self._answers[b"/.well-known/acme-challenge/" + token.encode()] = key_authorization.encode()
        self._server = self._server or await asyncio.start_server(self._serve, *self._address)

    async def deliver(self, identifier: "tuple[str, str]", token: str, proof: str) -> None:
        raise ConfigError("a board does not speak pk-01-05")

    async def ready(self) -> None:
        pass

    async def clean_up(self) -> None:
        server, self._server, self._answers = self._server, None, {}
        if server:
            server.close()
            await server.wait_closed()

    async def _serve(self, reader: "Any", writer: "Any") -> None:
        self._connections += 1
        try:
            if self._connections <= MAX_CONNECTIONS:
                await asyncio.wait_for(self._answer(reader, writer), TIMEOUT)
        except (OSError, asyncio.TimeoutError):  # noqa: UP041 (differs on a board)
            pass
        finally:
            self._connections -= 1
            writer.close()
            await writer.wait_closed()

    async def _answer(self, reader: "Any", writer: "Any") -> None:
        request = b""
        while b"\r\n\r\n" not in request:
            data = await reader.read(256)
            if not data or len(request) > MAX_REQUEST:
                return
            request += data
        words = request.split(b" ", 2)
        answer = self._answers.get(words[1], b"") if len(words) == 3 and words[0] == b"GET" else b""
        status = "200 OK" if answer else "404 Not Found"
        writer.write(f"HTTP/1.0 {status}\r\nContent-Length: {len(answer)}\r\n\r\n".encode() + answer)
        await writer.drain()
