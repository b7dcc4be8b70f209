"""`pkenroll gateway`."""

import contextlib
import json
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import output, service

if TYPE_CHECKING:
    from agent.gateway.events import Event, Report

_FILE = click.Path(dir_okay=False, path_type=Path)

log = logging.getLogger("pkenroll.gateway")


@click.group(invoke_without_command=True)
@click.option("--config", type=_FILE, help="The gateway's settings, in TOML. Required.")
@click.option("--verbose", is_flag=True, help="Also log each step of an order.")
@service.log_format_option
@service.metrics_option
@output.json_option
@click.pass_context
def gateway(
    context: click.Context,
    config: Path | None,
    verbose: bool,
    log_format: str | None,
    metrics: str | None,
    as_json: bool,
) -> None:
    """Enroll and renew the devices on serial ports and TCP, until SIGTERM.

    Results go to stdout as JSON lines, with or without --json.
    """
    if context.invoked_subcommand:
        return
    if config is None:
        raise click.UsageError("Missing option '--config'.", context)
    from agent.gateway.service import serve
    from agent.gateway.settings import read_settings

    settings = read_settings(config)
    service.start_logs(log_format or ("json" if as_json else None))
    if verbose:
        log.setLevel(logging.DEBUG)
    count = _counter(metrics) if metrics else lambda event: None

    def report(event: "Event") -> None:
        count(event)
        _publish(event)

    service.run_until_stopped(serve(settings, report))
    log.info("stopped")


def _publish(event: "Event") -> None:
    from agent.gateway.events import LEVELS, RESULTS
    from agent.host.health import timestamp

    kind = event["event"]
    log.log(LEVELS[kind], "%s", kind, extra={"fields": {k: v for k, v in event.items() if k != "event"}})
    if kind in RESULTS:
        with contextlib.suppress(OSError):  # a reader that has gone, or a full disk, must not stop renewals
            click.echo(json.dumps({"time": timestamp(int(time.time())), **event}))


def _counter(address: str) -> "Report":
    """No label holds a device's words, so no device can add a series."""
    from prometheus_client import Counter, Gauge

    from agent.gateway.events import LEVELS

    registry = service.serve_metrics(address)
    events = Counter("pkenroll_gateway_events", "Events by kind", ["event"], registry=registry)
    connected = Gauge("pkenroll_gateway_connected_devices", "Authenticated devices", registry=registry)
    failing = Gauge("pkenroll_gateway_failing_devices", "Those whose last try failed", registry=registry)
    for kind in LEVELS:
        events.labels(kind)
    troubled: set[str] = set()

    def count(event: "Event") -> None:
        kind = event["event"]
        events.labels(kind).inc()
        connected.inc({"connected": 1, "disconnected": -1}.get(kind, 0))
        if kind == "failed":
            troubled.add(event["device"])
        elif kind in ("issued", "current", "disconnected"):
            troubled.discard(event["device"])
        failing.set(len(troubled))

    return count


@gateway.command()
@click.argument("file", type=_FILE)
@output.json_option
def secret(file: Path, as_json: bool) -> None:
    """Write a new fleet secret to FILE. Gateways and flashing stations need it; devices never do."""
    from agent.gateway.fleet import fleet_id, new_secret

    name = fleet_id(new_secret(file)).hex()
    output.result(as_json, {"file": str(file), "fleet": name}, f"Wrote the secret of fleet {name} to {file}")


@gateway.command()
@click.option("--fleet-secret", type=_FILE, required=True, help="The file from `gateway secret`.")
@click.option("--serial", required=True, help="Names this one device, in logs and in the block list.")
@click.option("--id", "ids", metavar="ID", multiple=True, required=True, help="May be repeated.")
@click.option("--out", type=_FILE, required=True, help="The file to write, with mode 0600.")
@output.json_option
def credential(fleet_secret: Path, serial: str, ids: tuple[str, ...], out: Path, as_json: bool) -> None:
    """Write the link key of one device, for `pkenroll device` or for firmware of your own."""
    from agent.gateway import fleet
    from agent.host.names import parse_identifiers

    identifiers, serial = parse_identifiers(ids), serial.strip()
    fleet.write_credential(out, *fleet.credential(fleet.read_secret(fleet_secret), serial, identifiers))
    document = {"file": str(out), "serial": serial, "identifiers": identifiers}
    output.result(as_json, document, f"Wrote the credential of {serial} ({', '.join(identifiers)}) to {out}")
