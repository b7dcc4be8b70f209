"""The relayed role on a serial line: answer the gateway, beside the application."""

import asyncio

from agent.core.link.responder import Responder

TYPE_CHECKING = False
if TYPE_CHECKING:
    from agent.core.link.interfaces import Device, Port


async def answer(port: "Port", responder: Responder) -> None:
    """Until the port ends or fails."""
    responder.spawn = asyncio.create_task
    reply = responder.reset()  # a gateway that knew this device before it restarted must start afresh
    while True:
        if reply:
            await port.write(reply)
        data = await port.read()
        if not data:
            return
        reply = await responder.feed(data)


async def serve(
    device: "Device",
    identity: bytes,
    link_key: bytes,
    uart: "dict[str, int] | None" = None,
    buffer: int = 256,
) -> None:
    """Answer on a board's console or on `uart`, for ever. `buffer` is the size of its receive buffer."""
    from firmware_shims.ports import Port as BoardPort

    port, responder = BoardPort(uart, buffer), Responder(device, identity, link_key, buffer)
    while True:
        try:
            await answer(port, responder)
        except (OSError, MemoryError):
            pass
        await asyncio.sleep(1)
