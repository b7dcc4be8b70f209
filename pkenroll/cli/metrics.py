"""The `--metrics` port. prometheus_client's own server keeps a thread for each silent caller, for ever."""

import asyncio
import functools
import socket
import threading
from collections.abc import Callable, Iterable

import click
from prometheus_client import CollectorRegistry, make_wsgi_app

from agent.host.transport.listener import listen, serve_streams
from hsm.userfiles.settings import parse_address


def serve_metrics(address: str) -> CollectorRegistry:
    """Serve an empty registry until the process ends. It has a thread, so a busy token holds up no scrape."""
    host, port = parse_address(address)
    try:
        resolved = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][4][0]
        listener = listen((str(resolved), port))
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise click.UsageError(f"cannot serve metrics on {address}: {reason}") from None
    registry = CollectorRegistry()
    serving = serve_streams(listener, functools.partial(_answer, make_wsgi_app(registry)))
    threading.Thread(target=asyncio.run, args=[serving], name="metrics", daemon=True).start()
    return registry


async def _answer(
    app: Callable[..., Iterable[bytes]], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    def start_response(status: str, headers: list[tuple[str, str]]) -> None:
        head.extend([f"HTTP/1.0 {status}", *map(": ".join, headers)])

    head: list[str] = []
    body = b"".join(app(_environment(await reader.readuntil(b"\r\n\r\n")), start_response))
    writer.write("\r\n".join([*head, f"Content-Length: {len(body)}", "", ""]).encode("latin-1") + body)


def _environment(request: bytes) -> dict[str, str]:
    """As much of WSGI's as prometheus_client reads."""
    first, *lines = request.decode("latin-1").split("\r\n")
    method, _, rest = first.partition(" ")
    path, _, query = rest.partition(" ")[0].partition("?")
    fields = (line.partition(":") for line in lines if line)
    headers = {"HTTP_" + name.upper().replace("-", "_"): value.strip() for name, _, value in fields}
    return {**headers, "REQUEST_METHOD": method, "PATH_INFO": path, "QUERY_STRING": query}
