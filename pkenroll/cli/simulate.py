"""`pkenroll simulate`."""

import signal
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import output

if TYPE_CHECKING:
    from agent.simulator import Simulation

MAX_DEVICES = 50_000
MAX_PROCESSES = 200  # of MicroPython, and also of serial lines


@click.command()
@click.option("--devices", type=click.IntRange(1, MAX_DEVICES), default=1, show_default=True)
@click.option(
    "--runtime",
    type=click.Choice(["micropython", "cpython"], case_sensitive=False),
    help="Default: micropython if it is installed and the fleet is small.",
)
@click.option(
    "--link",
    type=click.Choice(["serial", "tcp"], case_sensitive=False),
    help="Default: serial, or tcp for a large fleet.",
)
@click.option(
    "--role",
    type=click.Choice(["relayed", "standalone"], case_sensitive=False),
    default="relayed",
    show_default=True,
    help="A standalone board speaks ACME itself, with no gateway.",
)
@click.option(
    "--key-type",
    "key_types",
    metavar="TYPE",
    multiple=True,
    help="Default: ml-kem-768. Give it twice for a signing key and an ML-KEM key.",
)
@click.option("--attest/--no-attest", default=True, help="Default: attest. Otherwise DNS names are invited.")
@click.option("--baud", type=click.IntRange(1200), help="Limit each serial line to this speed.")
@click.option(
    "--noise", type=click.FloatRange(0, 0.3), default=0, help="The share of frames lost or damaged."
)
@click.option(
    "--resets", type=click.FloatRange(0, 0.5), default=0, help="The chance of a reset at each step."
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    help="Gets root.pem, and devices/SERIAL.pem for each device. A second key's chain is SERIAL.TYPE.pem.",
)
@output.json_option
def simulate(
    devices: int,
    runtime: str | None,
    link: str | None,
    role: str,
    key_types: tuple[str, ...],
    attest: bool,
    out: Path,
    as_json: bool,
    **faults: Any,
) -> None:
    """Enroll simulated devices through the real gateway and CA, all on loopback."""
    from agent.simulator import Faults, Simulation

    key_types = key_types or ("ml-kem-768",)
    runtime, link = _choose(devices, runtime, link, role)
    (out / "devices").mkdir(parents=True, exist_ok=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that its devices are switched off
    with tempfile.TemporaryDirectory(prefix="pkenroll-") as folder, Simulation(folder) as simulation:
        spec = {"runtime": runtime, "link": link, "key_type": key_types[0], "attest": attest}
        seconds = _enroll(simulation, devices, {**spec, "key_type": key_types, "faults": Faults(**faults)})
        files = _save(simulation, out)
    document = {
        **spec,
        "key_types": key_types,
        "enrolled": devices,
        "seconds": round(seconds, 2),
        "root": str(out / "root.pem"),
        "devices": files,
    }
    what = f"{devices} {' and '.join(key_types)} device{'s' * (devices > 1)} on {runtime} over {link}"
    output.result(as_json, document, f"Enrolled {what} in {seconds:.1f} s\nChains: {out / 'devices'}")


def _choose(devices: int, runtime: str | None, link: str | None, role: str) -> tuple[str, str]:
    from agent.gateway.service import SPARE_FILES, allow_files
    from agent.simulator.micropython import can_run_micropython

    is_small = devices <= MAX_PROCESSES
    if role == "standalone":
        if link:
            raise click.UsageError("a standalone board has no --link.")
        runtime, link = runtime or "micropython", "https"
    if runtime is None:
        runtime = "micropython" if is_small and can_run_micropython() else "cpython"
        if is_small and runtime == "cpython":
            output.note("MicroPython or mpy-cross is missing, so the devices run on CPython")
    link = link or ("serial" if is_small else "tcp")
    if not is_small and (runtime, link) != ("cpython", "tcp"):
        raise click.UsageError(f"more than {MAX_PROCESSES} devices need --runtime cpython --link tcp.")
    # Both ends of each connection are in this process.
    needed = devices * (2 if not is_small else 16) + 128
    if allow_files(needed + SPARE_FILES) < needed:
        raise click.UsageError(f"{devices} devices need {needed} open files: raise `ulimit -n`.")
    return runtime, link


def _enroll(simulation: "Simulation", count: int, spec: dict[str, Any]) -> float:
    """Returns the seconds from switching the devices on."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not sys.stderr.isatty()) as bars:
        making, enrolling = (bars.add_task(title, total=count) for title in ("Provisioning", "Enrolling"))
        for _ in range(count):
            simulation.add_device(**spec, powered=False)
            bars.advance(making)
        start = time.monotonic()
        for device in simulation.devices.values():
            device.reset()
        simulation.wait_until_enrolled(on_progress=lambda done: bars.update(enrolling, completed=done))
    return time.monotonic() - start


def _save(simulation: "Simulation", out: Path) -> dict[str, str]:
    from hsm.userfiles.pem import to_pem

    for earlier in (out / "devices").glob("sim-" + "[0-9]" * 5 + "*.pem"):
        earlier.unlink()  # it does not lead to the new root
    (out / "root.pem").write_bytes(simulation.ca.root.read_bytes())
    files = {serial: out / "devices" / f"{serial}.pem" for serial in simulation.devices}
    for serial, device in simulation.devices.items():
        for number, key_type in enumerate(device.key_types):
            file = files[serial].with_suffix(f".{key_type}.pem") if number else files[serial]
            file.write_bytes(b"".join(to_pem("CERTIFICATE", each) for each in device.chain(key_type)))
    return {serial: str(file) for serial, file in files.items()}
