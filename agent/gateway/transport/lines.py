"""Serial ports and sockets as one kind of thing: bytes in, bytes out, never blocking the event loop."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import serial

from ..errors import LineClosed

MAX_PORTS = 256
READ_SIZE = 4096  # what one line may hand over in one turn of the event loop
URL_POLL = 0.02  # seconds

_Result = TypeVar("_Result")
# In the loop's own few threads, ports that hang would hold up the rest. These start only when needed.
_THREADS = ThreadPoolExecutor(MAX_PORTS, "pkenroll-port")


@dataclass(frozen=True)
class SerialOptions:
    """The defaults suit USB boards, which are mute without DTR. With both lines set, an ESP32 runs too."""

    baud: int = 115200
    dtr: bool = True
    rts: bool = True


class Line:
    """A non-blocking descriptor. `baud` is 0 where there is no such limit."""

    def __init__(self, name: str, descriptor: int, baud: int = 0) -> None:
        self.name = name
        self.baud = baud
        self._descriptor = descriptor

    async def read(self) -> bytes:
        """At least one byte, or LineClosed."""
        loop = asyncio.get_running_loop()
        while True:
            await self._until(loop.add_reader, loop.remove_reader)
            try:
                data = os.read(self._descriptor, READ_SIZE)
            except BlockingIOError:
                continue
            except OSError as error:
                raise LineClosed(error.strerror) from None
            if not data:
                raise LineClosed("closed by the other end")
            return data

    async def write(self, data: bytes) -> None:
        loop = asyncio.get_running_loop()
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                await self._until(loop.add_writer, loop.remove_writer)
            except OSError as error:
                raise LineClosed(error.strerror) from None

    async def close(self) -> None:
        """Only once nothing reads or writes any more."""
        os.close(self._descriptor)

    async def _until(
        self, add: Callable[[int, Callable[[], None]], None], remove: Callable[[int], bool]
    ) -> None:
        ready = asyncio.get_running_loop().create_future()
        add(self._descriptor, lambda: None if ready.done() else ready.set_result(None))
        try:
            await ready
        finally:
            remove(self._descriptor)


def from_socket(name: str, connection: socket.socket) -> Line:
    with contextlib.suppress(OSError):  # it may be closed already, which the first read will show
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.setblocking(False)
    return Line(name, connection.detach())


async def _in_thread(work: Callable[..., _Result], *arguments: Any) -> _Result:
    return await asyncio.get_running_loop().run_in_executor(_THREADS, work, *arguments)


class _SerialLine(Line):
    def __init__(self, name: str, port: serial.Serial, descriptor: int) -> None:
        super().__init__(name, descriptor, port.baudrate)
        self._port = port

    async def close(self) -> None:
        await _in_thread(_close, self._port)


class _UrlLine(_SerialLine):
    """A port such as rfc2217://HOST:PORT, which has no descriptor to wait on."""

    async def read(self) -> bytes:
        data = bytearray()
        while not data:
            await asyncio.sleep(URL_POLL)
            try:
                while len(data) < READ_SIZE and (byte := self._port.read(1)):
                    data += byte
            except OSError as error:
                raise LineClosed(str(error)) from None
        return bytes(data)

    async def write(self, data: bytes) -> None:
        try:
            await _in_thread(self._port.write, data)
        except OSError as error:
            raise LineClosed(str(error)) from None


async def open_serial(name: str, options: SerialOptions) -> Line:
    """A device file or a pyserial URL. Raises LineClosed, with the reason."""
    try:
        port = await _in_thread(_open, name, options)
    except Exception as error:  # pyserial lets termios.error and others through
        raise LineClosed(_explain(error)) from None
    return _UrlLine(name, port, -1) if "://" in name else _SerialLine(name, port, port.fileno())


def _open(name: str, options: SerialOptions) -> serial.Serial:
    port = serial.serial_for_url(name, options.baud, timeout=0, exclusive=True, do_not_open=True)
    port.dtr, port.rts = options.dtr, options.rts  # before opening, so that they never pulse
    port.open()
    return port


def _close(port: serial.Serial) -> None:
    with contextlib.suppress(Exception):  # termios.error, if it is unplugged
        port.reset_output_buffer()  # closing would wait for a stuck device to take these bytes
    with contextlib.suppress(OSError):
        port.close()


def _explain(error: Exception) -> str:
    cause = error.__context__
    if isinstance(cause, PermissionError):
        return "permission denied; join the group that owns it, often dialout"
    if isinstance(cause, BlockingIOError):
        return "another program has it open"
    return cause.strerror if isinstance(cause, OSError) and cause.strerror else str(error)
