"""`pkenroll demo`."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import output

if TYPE_CHECKING:
    from rich.console import Console

    from agent.simulator.demo import Outcome

_COLOURS = {"CA": "magenta", "gateway": "cyan", "device": "yellow", "sender": "green"}


@click.command()
@output.json_option
def demo(as_json: bool) -> None:
    """Enroll an emulated device's ML-KEM-768 key with a CA on loopback, and send it a secret."""
    from cryptography.hazmat.primitives.serialization import Encoding
    from rich.console import Console
    from rich.text import Text

    from agent.simulator.demo import run_demo

    steps = Console(stderr=True, highlight=False, soft_wrap=True)

    def say(who: str, what: str) -> None:
        steps.print(Text.assemble((f"{who:>8}  ", f"bold {_COLOURS[who]}"), output.printable(what)))

    with tempfile.TemporaryDirectory(prefix="pkenroll-demo-") as folder:
        outcome = run_demo(Path(folder), say)
    if as_json:
        chain = b"".join(certificate.public_bytes(Encoding.PEM) for certificate in outcome.chain).decode()
        verified = outcome.sent == outcome.recovered
        output.result(True, {"runtime": outcome.runtime, "chain": chain, "verified": verified}, "")
    else:
        _show(Console(highlight=False), outcome)


def _show(console: "Console", outcome: "Outcome") -> None:
    from cryptography import x509
    from rich.panel import Panel

    leaf = outcome.chain[0]
    usage = leaf.extensions.get_extension_for_class(x509.KeyUsage).value
    rows = [
        ("Issuer", leaf.issuer.rfc4514_string()),
        ("Serial", f"{leaf.serial_number:x}"),
        ("Valid", f"{leaf.not_valid_before_utc:%Y-%m-%d} to {leaf.not_valid_after_utc:%Y-%m-%d}"),
        ("Key", f"ML-KEM-768 ({leaf.public_key_algorithm_oid.dotted_string})"),
        ("Key usage", "keyEncipherment" if usage.key_encipherment else "other"),
    ]
    details = output.table(
        ("Subject", leaf.subject.rfc4514_string({x509.NameOID.SERIAL_NUMBER: "serialNumber"})), rows
    )
    console.print(Panel.fit(details, title="The certificate, read back from the device"))
    console.print(f"Sent:        {outcome.sent}")
    console.print(f"On the way:  {outcome.message[:16].hex()}... ({len(outcome.message)} bytes)")
    console.print(f"Received:    {outcome.recovered}")
    console.print("Only the device could read it: its key never left it.", style="bold green")
