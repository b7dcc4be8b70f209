"""The relayed role over TCP: the device dials the gateway, and dials again when the connection ends."""

import asyncio
from os import urandom
from sys import implementation

from agent.core.link.responder import BOARD_MESSAGE, Responder
from firmware_shims.net.sockets import connect

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from agent.core.link.interfaces import Device

# All in seconds.
CONNECT_TIMEOUT = 30
FIRST_SILENCE = 120
SILENCE = 900  # a gateway asks for the status at least every 300
FIRST_PAUSE = 1
LONGEST_PAUSE = 300


async def _open_on_a_board(host: str, port: int) -> "Any":
    wrap: "Any" = asyncio.StreamReader  # here one class wraps any stream, in both directions
    stream = wrap(await connect(host, port))
    return stream, stream


_open: "Any" = _open_on_a_board
_within: "Any" = asyncio.wait_for

if implementation.name != "micropython":

    async def _with_timeout(work: "Any", seconds: int, module: "Any" = asyncio) -> "Any":
        """The wait_for of Python 3.11 can swallow a cancellation."""
        async with module.timeout(seconds):
            return await work

    def _open_on_a_host(host: str, port: int, module: "Any" = asyncio) -> "Any":
        return _with_timeout(module.open_connection(host, port), CONNECT_TIMEOUT)

    _open, _within = _open_on_a_host, _with_timeout


async def dial(
    device: "Device",
    identity: bytes,
    link_key: bytes,
    host: str,
    port: int,
    limit: int = BOARD_MESSAGE,
    report: "Callable[[str], None] | None" = None,
) -> None:
    """For ever. `limit` is the longest message to accept; `report` is told why each connection ended."""
    pause, size = FIRST_PAUSE, limit // 32  # TCP needs no small frames, but a small heap does
    while True:
        # A fleet that lost power, or its gateway, together must not come back together.
        await asyncio.sleep(pause * urandom(1)[0] / 255)
        responder = Responder(device, identity, link_key, size, limit)
        responder.spawn = asyncio.create_task
        try:
            await _call(host, port, responder, size)
            reason = "the gateway hung up"
        except (OSError, MemoryError, asyncio.TimeoutError) as error:  # noqa: UP041 (differs on a board)
            reason = str(error) or "no answer"
        pause = 2 * FIRST_PAUSE if responder.is_authenticated() else min(2 * pause, LONGEST_PAUSE)
        if report:
            report(reason)


async def _call(host: str, port: int, responder: Responder, size: int) -> None:
    reader, writer = await _open(host, port)
    try:
        # A listener whose queue is full can drop a connection unannounced, and only a write finds that out.
        reply = responder.reset()
        while True:
            patience = SILENCE if responder.is_authenticated() else FIRST_SILENCE
            if reply:
                writer.write(reply)
                await _within(writer.drain(), patience)
            data = await _within(reader.read(size), patience)
            if not data:
                return
            reply = await responder.feed(data)
    finally:
        writer.close()
        try:
            await _within(writer.wait_closed(), CONNECT_TIMEOUT)  # on a board, only this closes it
        except OSError:  # it must not take the place of a cancellation
            pass
