"""`pkenroll gateway`."""

import json
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import output, service
from .line_writer import LineWriter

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
    from agent.gateway.repeats import RepeatFilter
    from agent.gateway.service import serve
    from agent.gateway.settings import read_settings

    settings = read_settings(config)
    service.start_logs(log_format or ("json" if as_json else None))
    if verbose:
        log.setLevel(logging.DEBUG)
    count = _counter(metrics) if metrics else lambda event: None
    publish = RepeatFilter(_Publisher())

    def report(event: "Event") -> None:
        count(event)
        publish(event)

    service.run_until_stopped(serve(settings, report))
    publish.flush()
    log.info("stopped")


class _Publisher:
    """Every event goes to the log, and results to stdout too."""

    def __init__(self) -> None:
        self._stdout = LineWriter(1, lambda count: _line({"event": "lost", "count": count}))
        self._is_losing = False

    def __call__(self, event: "Event") -> None:
        from agent.gateway.events import LEVELS, RESULTS

        kind = event["event"]
        log.log(LEVELS[kind], "%s", kind, extra={"fields": {k: v for k, v in event.items() if k != "event"}})
        if kind in RESULTS:
            was_losing, self._is_losing = self._is_losing, not self._stdout.write(_line(event))
            if self._is_losing and not was_losing:
                log.warning("nothing reads the results on stdout, so they are left out there")


def _line(event: "Event") -> str:
    return json.dumps({"time": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()), **event})


def _counter(address: str) -> "Report":
    """No label holds a device's words, so no device can add a series."""
    from prometheus_client import Counter, Gauge

    from agent.gateway.events import LEVELS

    from .metrics import serve_metrics

    registry = serve_metrics(address)
    events = Counter("pkenroll_gateway_events", "Events by kind", ["event"], registry=registry)
    connected = Gauge("pkenroll_gateway_connected_devices", "Authenticated devices", registry=registry)
    failing = Gauge("pkenroll_gateway_failing_devices", "Those whose last try failed", registry=registry)
    for kind in LEVELS:
        events.labels(kind)
    troubled: dict[str, set[str]] = {}  # each device's failing key types

    def count(event: "Event") -> None:
        kind = event["event"]
        events.labels(kind).inc()
        connected.inc({"connected": 1, "disconnected": -1}.get(kind, 0))
        if kind == "failed":
            troubled.setdefault(event["device"], set()).add(event["key_type"])
        elif (device := event.get("device", "")) in troubled:
            if kind in ("issued", "current"):
                troubled[device].discard(event["key_type"])
            elif kind == "connected":
                troubled[device] &= set(event["key_types"])
            if not troubled[device] or (kind == "disconnected" and not event["sleeps"]):
                del troubled[device]
        failing.set(len(troubled))

    return count


@gateway.command()
@click.option("--config", type=_FILE, help="The settings that the gateway was started with. Required.")
@output.json_option
@click.pass_context
def status(context: click.Context, config: Path | None, as_json: bool) -> None:
    """Show the running gateway's ports and devices: certificates, next renewals and last errors."""
    from agent.gateway import status_socket
    from agent.gateway.settings import read_status_socket

    from .gateway_status import describe

    before = context.parent.params if context.parent else {}  # as in `gateway --config FILE status`
    if (config := config or before.get("config")) is None:
        raise click.UsageError("Missing option '--config'.", context)
    document = status_socket.ask(read_status_socket(config))
    output.result(as_json or bool(before.get("as_json")), document, describe(document))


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
