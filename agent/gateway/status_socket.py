"""Both ends of the local socket on which a gateway gives its status. It reads nothing from the caller.

The answer is JSON lines: the gateway, each device, and an empty line.
"""

import asyncio
import contextlib
import json
import os
import socket
import stat
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from agent.core.errors import EnrollError, TryLater
from agent.host.transport.listener import serve_sockets

from .events import Report

Entry: TypeAlias = dict[str, Any]

MAX_ADDRESS = 100  # bytes of a path that every system's socket address can hold
MAX_LINE = 4 << 20
PATIENCE = 30  # seconds, at either end


@contextlib.contextmanager
def listen(path: Path, report: Report) -> Iterator[socket.socket | None]:
    """None, after a warning, if it cannot be made: renewals matter more."""
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            _bind(listener, path)
            made = path.stat()
        except OSError as error:
            detail = f"`gateway status` cannot reach this gateway at {path}: {error.strerror or error}"
            report({"event": "warning", "detail": f"{detail}; name another place in status_socket"})
            made = None
        try:
            yield listener if made else None
        finally:
            with contextlib.suppress(OSError):
                if made and os.path.samestat(made, path.lstat()):
                    path.unlink()


def _bind(listener: socket.socket, path: Path) -> None:
    with _address(path) as address:
        if os.path.lexists(path):
            if not stat.S_ISSOCK(path.lstat().st_mode):
                raise OSError("a file has that name")
            with socket.socket(socket.AF_UNIX) as probe:
                probe.setblocking(False)
                try:
                    probe.connect(address)
                except ConnectionRefusedError:
                    path.unlink()  # left by a gateway that was killed
                else:
                    raise OSError("another gateway answers there")
        listener.bind(address)
    path.chmod(0o600)  # nobody can connect before it listens
    listener.listen()
    listener.setblocking(False)


@contextlib.contextmanager
def _address(path: Path) -> Iterator[str]:
    """A long path is reached through a descriptor of its folder."""
    if len(os.fsencode(path)) <= MAX_ADDRESS:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


async def answer(listener: socket.socket, entries: Callable[[], Iterable[Entry]]) -> None:
    """Until cancelled."""
    await serve_sockets(listener, lambda connection: _send(connection, entries()))


async def _send(connection: socket.socket, entries: Iterable[Entry]) -> None:
    loop = asyncio.get_running_loop()
    with contextlib.suppress(OSError):
        for number, entry in enumerate(entries):
            async with asyncio.timeout(PATIENCE):
                await loop.sock_sendall(connection, json.dumps(entry).encode() + b"\n")
            if number % 64 == 0:
                await asyncio.sleep(0)  # a large fleet's status must not hold up its orders
        async with asyncio.timeout(PATIENCE):
            await loop.sock_sendall(connection, b"\n")


def ask(path: Path) -> Entry:
    """The status of the gateway that listens there, with its `devices`."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, _address(path) as address:
            connection.settimeout(PATIENCE)
            connection.connect(address)
            with connection.makefile("rb") as stream:
                gateway, *devices = map(json.loads, iter(lambda: stream.readline(MAX_LINE), b"\n"))
        return {**gateway, "devices": sorted(devices, key=lambda device: device["device"])}
    except (FileNotFoundError, ConnectionRefusedError):
        raise EnrollError(
            f"no gateway is running with these settings: nothing listens at {path}.\n"
            "Start it: pkenroll gateway --config FILE. If it does run, its log says why it has no socket"
        ) from None
    except PermissionError:
        raise EnrollError(
            f"only the gateway's user may open {path}.\nRun this as that user, or with sudo"
        ) from None
    except (TimeoutError, BlockingIOError):
        raise TryLater(f"the gateway at {path} does not answer.\nTry again, or restart it") from None
    except (ConnectionError, ValueError, TypeError, KeyError, RecursionError):
        raise TryLater(f"the answer from {path} broke off, or is not a gateway's.\nTry again") from None
