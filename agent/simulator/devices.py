"""What a test can do with a simulated device, and the kind that runs on CPython."""

import asyncio
import os
from dataclasses import dataclass

from agent.core.errors import ConfigError
from agent.core.link.responder import Responder
from agent.device.dial import dial
from agent.device.relay import answer
from agent.gateway.transport.lines import Line
from agent.gateway.transport.link import MAX_MESSAGE
from hsm import HsmError
from hsm.algorithms import algorithm

from .background import Background, finish
from .cable import Cable, Faults
from .errors import SimulationError
from .memory import MemoryDevice

BOARD_BUFFER = 256  # bytes, as a board's console has


@dataclass(frozen=True)
class Wiring:
    """A relayed device has its credential, and a cable or the gateway's address."""

    identity: bytes
    link_key: bytes
    cable: Cable | None
    gateway: tuple[str, int]


class SimulatedDevice:
    """Made by `Simulation.add_device`. `cable` is its serial line, if it has one."""

    key_types: tuple[str, ...] = ()

    def _fit(self, serial: str, wiring: Wiring | None, faults: Faults, background: Background) -> None:
        self.serial = serial
        self.cable = wiring.cable if wiring else None
        self.faults = faults
        self.is_relayed = wiring is not None
        self._background = background
        self._running: asyncio.Task[None] | None = None
        self._switch = asyncio.Lock()

    def chain(self, key_type: str | None = None) -> list[bytes]:
        """The live chain in DER, leaf first, read back from the device's own storage; empty if none.

        The default key is the first.
        """
        raise NotImplementedError

    def decapsulate(self, ciphertext: bytes) -> bytes:
        """The shared secret, as the device's application gets it from the live key."""
        return self._use_key("decapsulate", ciphertext)

    def decrypt(self, message: bytes, info: bytes = b"") -> bytes:
        """The plaintext of what `pkenroll.encrypt` made, as the device's application gets it."""
        return self._use_key("decrypt", message, info)

    def sign(self, message: bytes) -> bytes:
        """The signature (r||s for ECDSA), as the device's application gets it from the live key."""
        return self._use_key("sign", message)

    def power_on(self) -> None:
        """A device that is on restarts."""
        self._background.call(self._power(True))

    def power_off(self) -> None:
        self._background.call(self._power(False))

    def reset(self) -> None:
        """Restart it soon, without waiting. This one may be called from an event callback or a tap."""
        asyncio.run_coroutine_threadsafe(self._power(True), self._background.loop)

    async def _power(self, on: bool) -> None:
        async with self._switch:
            await finish(self._running)
            if self.cable:
                self.cable.discard_unread()
            self._running = asyncio.create_task(self._run()) if on else None

    async def _run(self) -> None:
        raise NotImplementedError

    def _use_key(self, operation: str, *arguments: bytes) -> bytes:
        raise NotImplementedError


class CPythonDevice(SimulatedDevice):
    def __init__(
        self, serial: str, wiring: Wiring, faults: Faults, background: Background, device: MemoryDevice
    ) -> None:
        self._fit(serial, wiring, faults, background)
        self.device = device
        self._wiring = wiring

    def chain(self, key_type: str | None = None) -> list[bytes]:
        for slot in self.device.slots:
            if key_type is None or slot.holder.algorithm.name == algorithm(key_type).name:
                return list(slot.chain())
        raise ConfigError(f"{self.serial} has no {key_type} key")

    async def _run(self) -> None:
        wiring = self._wiring
        self.device.restart()
        if wiring.cable is None:
            await dial(self.device, wiring.identity, wiring.link_key, *wiring.gateway, MAX_MESSAGE)
        else:
            os.set_blocking(wiring.cable.device_end, False)
            responder = Responder(self.device, wiring.identity, wiring.link_key, BOARD_BUFFER, MAX_MESSAGE)
            await answer(Line(self.serial, wiring.cable.device_end), responder)

    def _use_key(self, operation: str, *arguments: bytes) -> bytes:
        slots = [slot for slot in self.device.slots if slot.holder.algorithm.is_kem != (operation == "sign")]
        ages = (False, True) if operation == "decrypt" else (False,)
        failure: object = "it has no such live key"
        for key in filter(None, (slot.key(previous) for slot in slots for previous in ages)):
            try:
                return bytes(getattr(key, operation)(*arguments))
            except HsmError as error:
                if operation != "decrypt":
                    raise
                failure = error
        raise SimulationError(f"{self.serial} could not {operation}: {failure}")
