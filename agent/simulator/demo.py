"""The demo: a device on a serial line gets an ML-KEM-768 certificate, and opens a secret sent to it."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509

from agent.gateway.events import Event
from agent.host.encryption import encrypt

from .errors import SimulationError
from .micropython import can_run_micropython
from .simulation import Simulation

SERIAL = "meter-0017"

Narrator = Callable[[str, str], None]  # who, and what they did


@dataclass(frozen=True)
class Outcome:
    runtime: str
    chain: list[x509.Certificate]
    sent: str  # the secret that was encrypted to the certificate
    message: bytes
    recovered: str  # what the device decrypted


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
                "runs on CPython; for MicroPython (x86-64): install the extras board and micropython",
            )
        device.power_on()
        simulation.wait_until_enrolled()
        chain = [x509.load_der_x509_certificate(certificate) for certificate in device.chain()]
        secret = f"Wi-Fi password {secrets.token_hex(4)}"
        name = f"permanent-identifier:{SERIAL}"
        message = encrypt(device.chain(), secret.encode(), trust=simulation.ca.root, identifier=name)
        say("sender", f"checked that the chain leads to the root and names {SERIAL}, and encrypted a secret")
        recovered = device.decrypt(message).decode(errors="replace")
        say("device", "decrypted the message with its key")
    if recovered != secret:
        raise SimulationError("the device did not recover the secret that was encrypted to its certificate")
    return Outcome(runtime, chain, secret, message, recovered)
