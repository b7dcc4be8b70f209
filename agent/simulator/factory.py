"""Making and provisioning simulated devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import board_configs
from agent.boards import Bundle, Features, build, relayed_settings, standalone_settings
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError
from agent.core.identifiers import DEVICE_TYPES
from agent.device.provisioning import attestation_key, provision
from agent.gateway.events import Report
from agent.gateway.fleet import credential
from hsm.backends import open_backend
from hsm.userfiles.pem import read_certificates

from .background import Background
from .cable import Cable, Faults
from .devices import CPythonDevice, SimulatedDevice, Wiring
from .memory import MemoryDevice
from .micropython import Firmware, MicroPythonDevice
from .services import SimulatedCa, SimulatedGateway

RUNTIMES = ("micropython", "cpython")
LINKS = ("serial", "tcp", "https")  # with https a device needs no gateway
HEAP = 320 * 1024  # bytes for MicroPython: with 64-bit words, about what a Pico W has

Certify = Callable[[bytes], list[bytes]]


@dataclass(frozen=True)
class DeviceSpec:
    serial: str
    identifiers: Sequence[str]
    runtime: str
    link: str
    key_types: tuple[str, ...]
    faults: Faults
    heap: int | None

    def __post_init__(self) -> None:
        if self.runtime not in RUNTIMES or self.link not in LINKS:
            raise ConfigError(f"the runtime is one of {RUNTIMES}, and the link one of {LINKS}")
        if self.link != "serial" and (self.faults.baud or self.faults.noise):
            raise ConfigError("a baud limit and noise need a serial line.\nUse --link serial")
        if self.link == "https" and (self.runtime == "cpython" or self.faults.resets):
            raise ConfigError("a standalone device runs on MicroPython, and without resets")


class DeviceFactory:
    def __init__(
        self, folder: Path, ca: SimulatedCa, gateway: SimulatedGateway, background: Background, report: Report
    ) -> None:
        self._folder = folder
        self._ca = ca
        self._gateway = gateway
        self._background = background
        self._report = report

    def make(self, spec: DeviceSpec) -> SimulatedDevice:
        """It gets an attestation key if it has identifiers that need one."""
        attested = [each for each in spec.identifiers if each.partition(":")[0] in DEVICE_TYPES]
        certify = partial(self._ca.certify, attested) if attested else None
        if spec.runtime == "micropython":
            return self._on_micropython(spec, certify)
        device = MemoryDevice(spec.identifiers, spec.key_types, open_backend(None), certify)
        return CPythonDevice(spec.serial, self._wire(spec), spec.faults, self._background, device)

    def _wire(self, spec: DeviceSpec) -> Wiring:
        identity, key = credential(self._gateway.secret, spec.serial, spec.identifiers)
        cable = Cable(self._gateway.ports / spec.serial, spec.faults) if spec.link == "serial" else None
        if cable:
            self._background.start(cable.run())
        return Wiring(identity, key, cable, self._gateway.address)

    def _on_micropython(self, spec: DeviceSpec, certify: Certify | None) -> SimulatedDevice:
        firmware = Firmware(self._bundle(spec, certify is not None), spec.heap or HEAP)
        identifiers, ca = list(spec.identifiers), self._ca
        wiring = None if spec.link == "https" else self._wire(spec)
        if wiring:
            gateway = None if wiring.cable else wiring.gateway
            settings = relayed_settings(
                identifiers, spec.key_types, wiring.identity, wiring.link_key, gateway
            )
        else:
            invitation = (ca.invitation.kid, b64url_decode(ca.invitation.key))
            roots = read_certificates(ca.root)
            settings = standalone_settings(identifiers, spec.key_types, ca.url, roots, invitation)
        flash = self._folder / "flash" / spec.serial
        flash.mkdir(parents=True)
        if certify:
            settings["x5c"] = certify(attestation_key(str(flash / "pkenroll")))
        provision(str(flash / "pkenroll"), settings)
        return MicroPythonDevice(
            spec.serial, wiring, spec.faults, self._background, firmware, flash, self._report
        )

    def _bundle(self, spec: DeviceSpec, attest: bool) -> Path:
        out = self._folder / "bundles" / f"{'+'.join(spec.key_types)}-{spec.link}{'-attest' * attest}"
        if not out.exists():
            _built(Features(spec.key_types, link=spec.link, attest=attest)).write(out)
        return out


@cache
def _built(features: Features) -> Bundle:
    return build(board_configs.load("unix"), features)
