"""The demo: a device on a serial line gets an ML-KEM-768 certificate, and shows that it has the key."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PublicKey

from agent.gateway.events import Event

from .errors import SimulationError
from .micropython import can_run_micropython
from .simulation import Simulation

SERIAL = "meter-0017"

Narrator = Callable[[str, str], None]  # who, and what they did


@dataclass(frozen=True)
class Outcome:
    runtime: str
    chain: list[x509.Certificate]
    sent: str  # a fingerprint of the secret that was encapsulated to the certificate
    recovered: str  # and of the one that the device decapsulated


def run_demo(folder: Path, say: Narrator) -> Outcome:
    def on_event(event: Event) -> None:
        if event["event"] == "connected":
            say("gateway", f"found {event['device']} on the serial line; each has authenticated the other")
        elif event["event"] == "progress":
            say("gateway", event["detail"])

    runtime = "micropython" if can_run_micropython() else "cpython"
    with Simulation(folder, on_event=on_event) as simulation:
        say("CA", f"serving ACME with pk-01 at {simulation.ca.url}")
        device = simulation.add_device(runtime, "serial", "ml-kem-768", serial=SERIAL, powered=False)
        if runtime == "micropython":
            say("device", "an emulated board: real MicroPython runs the compiled bundle on a pseudo-terminal")
        else:
            say(
                "device",
                "runs on CPython; for MicroPython (x86-64): pip install 'pkenroll[board,micropython]'",
            )
        device.power_on()
        simulation.wait_until_enrolled()
        chain = [x509.load_der_x509_certificate(certificate) for certificate in device.chain()]
        public = chain[0].public_key()
        if not isinstance(public, MLKEM768PublicKey):
            raise SimulationError("the device's certificate is not for an ML-KEM-768 key")
        secret, ciphertext = public.encapsulate()
        recovered = device.decapsulate(ciphertext)
    if recovered != secret:
        raise SimulationError(
            "the device did not recover the secret that was encapsulated to its certificate"
        )
    sent, got = (hashlib.sha256(value).hexdigest()[:16] for value in (secret, recovered))
    return Outcome(runtime, chain, sent, got)
