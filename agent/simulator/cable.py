"""A serial cable between two pseudo-terminals, as slow and as faulty as it is told to be."""

import asyncio
import os
import random
import termios
import tty
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from agent.gateway.transport.lines import Line

# What else turns up on a real line: a boot loader, a modem probe, another baud rate.
_NOISE = (b"ets Jun  8 2016 00:22:57\r\n", b"AT+GCAP\r", b"\xff\xfe\x00\x80#", b"#<\n", b">>> ")


@dataclass(frozen=True)
class Faults:
    """`noise` is the share of frames that are lost or damaged; with any, there are prints on the line too.

    `resets` is the chance that the device restarts at each step of an order.
    """

    baud: int | None = None
    noise: float = 0
    resets: float = 0


class Cable:
    """`port` becomes a link to the gateway's end. `tap`, if set, sees each line first and may change it."""

    def __init__(self, port: Path, faults: Faults) -> None:
        self.port = port
        self.tap: Callable[[bytes], bytes] | None = None
        self.carried = 0  # bytes, both ways
        self.spoilt = 0  # frames
        self._faults = faults
        self._random = random.Random(port.name)
        # The far ends stay open here, so that either side can come and go.
        self._near_device, self.device_end = _open_pty()
        self._near_gateway, self._gateway_end = _open_pty()
        port.symlink_to(os.ttyname(self._gateway_end))

    async def run(self) -> None:
        """Until cancelled, which unplugs it."""
        device, gateway = Line("device", self._near_device), Line("gateway", self._near_gateway)
        try:
            async with asyncio.TaskGroup() as wires:
                wires.create_task(self._carry(device, gateway))
                wires.create_task(self._carry(gateway, device))
        finally:
            self.port.unlink(missing_ok=True)
            for descriptor in (self._near_device, self._near_gateway, self.device_end, self._gateway_end):
                os.close(descriptor)

    def discard_unread(self) -> None:
        """A device that was off has received nothing."""
        termios.tcflush(self.device_end, termios.TCIFLUSH)

    async def _carry(self, source: Line, sink: Line) -> None:
        rest = b""
        while True:
            *lines, rest = (rest + await source.read()).split(b"\n")
            for line in lines:
                data = self._disturb(self.tap(line + b"\n") if self.tap else line + b"\n")
                self.carried += len(data)
                if self._faults.baud:
                    await asyncio.sleep(len(data) * 10 / self._faults.baud)
                await sink.write(data)

    def _disturb(self, line: bytes) -> bytes:
        chance = self._random
        if chance.random() < self._faults.noise:
            line = chance.choice(_NOISE) + line
        if b"#" not in line or chance.random() >= self._faults.noise:
            return line
        self.spoilt += 1
        at = chance.randrange(line.rfind(b"#"), len(line))
        flipped = bytes((line[at] ^ 1 << chance.randrange(8),))
        return chance.choice(
            (b"", line[:at], line[:at] + flipped + line[at + 1 :], line[:at] + line[at + 1 :])
        )


def _open_pty() -> tuple[int, int]:
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)
    return near, far
