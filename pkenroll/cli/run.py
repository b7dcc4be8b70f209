"""`pkenroll run`."""

import logging
import time
from collections.abc import Callable
from pathlib import Path

import click

from agent.core.timestamps import from_rfc3339
from agent.host.health import STATES, health
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore

from . import output, service
from .state_options import config_option, state_option

log = logging.getLogger("pkenroll")


@click.command()
@state_option
@config_option
@service.log_format_option
@service.metrics_option
@output.json_option
def run(
    state: Path | None, config: Path | None, log_format: str | None, metrics: str | None, as_json: bool
) -> None:
    """Keep every certificate renewed, until SIGTERM. With --config, enroll first if need be."""
    from agent.host.clock import SystemClock
    from agent.host.enrollment import adopt
    from agent.host.options import enrollment_from, read_config
    from agent.host.renewal import FAILURES, describe
    from agent.host.service import serve

    service.start_logs(log_format)
    directory = State(state or (read_config(config).get("state") if config else None))
    clock = SystemClock()
    publish = _publisher(directory, metrics) if metrics else lambda: None

    async def work() -> None:
        try:
            if config:
                await adopt(enrollment_from({"state": state}, config), clock)
        except FAILURES as error:
            if not directory.names():
                raise
            # Such as an invitation that was deleted after use: no reason to let a certificate lapse.
            log.error("%s is not applied; renewing as before: %s", config, describe(error))
        directory.select(None)
        log.info("started", extra={"fields": {"state": directory.root}})
        await serve(directory, clock, publish)

    service.run_until_stopped(work())
    log.info("stopped")
    if as_json:
        output.result(True, {"stopped": True}, "")


def _publisher(state: State, address: str) -> Callable[[], None]:
    from prometheus_client import Gauge

    from .metrics import serve_metrics

    registry = serve_metrics(address)
    meanings = {
        "healthy": "1 if `pkenroll status` would exit with 0",
        "failures": "Failures since the last success",
        "expiry_timestamp_seconds": "When the live certificate expires",
        "renewal_timestamp_seconds": "When it is to be renewed",
    }
    gauges = [
        Gauge(f"pkenroll_certificate_{key}", text, ["name"], registry=registry)
        for key, text in meanings.items()
    ]

    def publish() -> None:
        for gauge in gauges:
            gauge.clear()
        for name in state.names():
            report = health(CertificateStore(state, name), int(time.time()))
            times = [
                from_rfc3339(moment) if moment else 0 for moment in (report.not_after, report.next_renewal)
            ]
            for gauge, value in zip(
                gauges, [STATES[report.state] == 0, report.failures, *times], strict=True
            ):
                gauge.labels(name).set(value)

    return publish
