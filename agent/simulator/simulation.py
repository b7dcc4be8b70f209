"""The real CA, the real gateway and the real device code, together on one machine."""

import contextlib
import random
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Self

from agent.core.errors import ConfigError
from agent.core.holder.key_set import key_set
from agent.core.interfaces import Clock
from agent.gateway.events import Event
from agent.gateway.transport.channel import Timing
from agent.host.names import parse_identifiers

from .background import Background
from .cable import Faults
from .devices import SimulatedDevice
from .errors import SimulationError
from .event_log import EventLog
from .factory import DeviceFactory, DeviceSpec
from .services import DOMAIN, SimulatedCa, SimulatedGateway

PATIENCE = 120  # seconds

_NO_FAULTS = Faults()


class Simulation:
    """A context manager that keeps its files in `folder`, which is empty or absent.

    `ca_settings` is TOML for the CA, and `gateway_settings` adds to or replaces the gateway's. `on_event`
    hears each event of the gateway, on another thread. `ca_clock` is the CA's time.
    """

    _clock: Clock | None = None  # measures the gateway's pauses
    # Pseudo-terminals answer at once, so a lost frame need not cost what it does on a board.
    _timing = Timing(resend=0.3, work=1, scan=0.1)

    def __init__(
        self,
        folder: Path | str,
        *,
        ca_settings: str = "",
        ca_key_type: str = "p256",
        gateway_settings: Mapping[str, object] | None = None,
        on_event: Callable[[Event], None] | None = None,
        ca_clock: Callable[[], float] = time.time,
    ) -> None:
        self.folder = Path(folder).absolute()
        self.devices: dict[str, SimulatedDevice] = {}
        self.on_event = on_event
        self._event_log = EventLog()
        self._random = random.Random(0)
        with contextlib.ExitStack() as stack:
            self.ca = SimulatedCa(self.folder / "ca", ca_settings, ca_key_type, ca_clock)
            stack.callback(self.ca.close)
            self.ca.start()
            background = Background()
            stack.callback(background.close)
            self.gateway = SimulatedGateway(
                self.folder / "gateway",
                self.ca,
                gateway_settings or {},
                self._on_event,
                self._clock,
                self._timing,
                background,
            )
            self.gateway.start()
            stack.callback(self.gateway.stop)
            self._factory = DeviceFactory(self.folder, self.ca, self.gateway, background, self._on_event)
            self._stack = stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop everything. The devices' chains can still be read."""
        self._stack.close()

    def add_device(
        self,
        runtime: str = "cpython",
        link: str = "tcp",
        key_type: str | Sequence[str] = "ml-kem-768",
        *,
        attest: bool = True,
        serial: str | None = None,
        identifiers: Sequence[str] = (),
        faults: Faults = _NO_FAULTS,
        heap: int | None = None,
        powered: bool = True,
    ) -> SimulatedDevice:
        """Provision a device. `link` is "serial", "tcp", or "https" for a standalone board.

        Unless `identifiers` says otherwise, it attests `permanent-identifier:SERIAL`, or without `attest` it
        is invited as `dns:SERIAL.sim.example`. `key_type` may be a signing type and a KEM type together.
        """
        serial = serial or f"sim-{len(self.devices) + 1:05}"
        if serial in self.devices:
            raise ConfigError(f"there is a device {serial} already")
        usual = f"permanent-identifier:{serial}" if attest else f"dns:{serial}.{DOMAIN}"
        names = parse_identifiers(identifiers or [usual])
        spec = DeviceSpec(serial, names, runtime, link, key_set(key_type), faults, heap)
        device = self.devices[serial] = self._factory.make(spec)
        device.key_types = spec.key_types
        if powered:
            device.power_on()
        return device

    def events(self, kind: str | None = None, device: SimulatedDevice | None = None) -> list[Event]:
        """Those so far, oldest first."""
        if kind:
            return self._event_log.find(kind, device.serial if device else None)
        return [e for e in list(self._event_log.events) if device is None or e.get("device") == device.serial]

    def wait_for(
        self, kind: str, device: SimulatedDevice | None = None, count: int = 1, timeout: float = PATIENCE
    ) -> Event:
        """The `count`th event of this kind since the start, once it has happened."""
        return self._event_log.wait_for(kind, device.serial if device else None, count, timeout)

    def wait_until_enrolled(
        self,
        devices: Iterable[SimulatedDevice] | None = None,
        timeout: float = PATIENCE,
        on_progress: Callable[[int], None] | None = None,
    ) -> None:
        """Raises SimulationError if one fails for good, or `timeout` seconds pass with none enrolled."""
        waiting = list(self.devices.values() if devices is None else devices)
        total, deadline = len(waiting), time.monotonic() + timeout
        while True:
            before, waiting = len(waiting), [device for device in waiting if not self._is_enrolled(device)]
            if on_progress:
                on_progress(total - len(waiting))
            if not waiting:
                return
            if len(waiting) < before:
                deadline = time.monotonic() + timeout
            self._raise_on_failure(waiting, time.monotonic() > deadline)
            time.sleep(0.02 + len(waiting) / 20_000)

    def _is_enrolled(self, device: SimulatedDevice) -> bool:
        if device.is_relayed:
            return len(self._event_log.enrolled.get(device.serial, ())) >= len(device.key_types)
        return all(map(device.chain, device.key_types))

    def _raise_on_failure(self, waiting: list[SimulatedDevice], is_late: bool) -> None:
        for device in waiting:
            trouble = self._event_log.troubles.get(device.serial)
            if trouble and (is_late or not trouble.get("temporary")):
                raise SimulationError(f"{device.serial} was not enrolled: {trouble['detail']}")
        if is_late:
            raise SimulationError(
                f"{waiting[0].serial} was not enrolled in time, nor {len(waiting) - 1} others"
            )

    def _on_event(self, event: Event) -> None:
        if self.on_event:
            self.on_event(event)
        self._event_log.add(event)
        device = self.devices.get(event.get("device", ""))
        if device and event["event"] == "progress" and self._random.random() < device.faults.resets:
            device.reset()
