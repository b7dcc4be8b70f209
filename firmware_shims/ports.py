"""A board's console or a UART, read and written without stopping other tasks. MicroPython only."""

import asyncio
import gc
import select
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Port:
    """`uart` has the `id` and keyword arguments of a machine.UART, pins as numbers; None is the console."""

    def __init__(self, uart: "dict[str, int] | None", buffer: int) -> None:
        gc.collect()  # or the port and its link, which last, are strewn among garbage and split large gaps
        stream: "Any" = asyncio.StreamReader  # here one class wraps any stream, in both directions
        console: "Any" = sys
        self._source = _open_uart(uart, buffer) if uart else console.stdin.buffer
        self._reader = stream(self._source)
        self._writer = self._reader if uart else stream(console.stdout.buffer)
        self._waiting: "Any" = select.poll()
        self._waiting.register(self._source, select.POLLIN)
        self._buffer = buffer

    async def read(self) -> bytes:
        # A console blocks until it has as many bytes as were asked for, so ask for one at a time.
        data, byte = bytearray(await self._reader.read(1)), bytearray(1)
        while 0 < len(data) < self._buffer and self._waiting.poll(0) and self._source.readinto(byte):
            data.append(byte[0])
        return bytes(data)

    async def write(self, data: bytes) -> None:
        """A console takes all of it in one call, so another task's print cannot land inside a frame."""
        self._writer.write(data)
        await self._writer.drain()


def _open_uart(uart: "dict[str, int]", buffer: int) -> "Any":
    machine: "Any" = __import__("machine")
    options = {name: machine.Pin(value) if name in ("tx", "rx") else value for name, value in uart.items()}
    return machine.UART(options.pop("id"), rxbuf=receive_buffer(buffer), **options)


def receive_buffer(buffer: int) -> int:
    """The ESP32 needs one that is larger than its 128-byte hardware queue."""
    return max(buffer, 256)
