"""What the long-running commands share: their log and metrics options, and a clean stop."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Coroutine
from typing import TYPE_CHECKING

import click

from hsm.userfiles.settings import parse_address

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry

log_format_option = click.option(
    "--log-format", type=click.Choice(["json", "text"]), help="Default: text on a terminal, else json."
)
metrics_option = click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here.")


def start_logs(log_format: str | None) -> None:
    from . import logs

    logs.start(log_format or ("text" if sys.stderr.isatty() else "json"))


def serve_metrics(address: str) -> "CollectorRegistry":
    """Serve an empty registry until the process ends."""
    import prometheus_client

    host, port = parse_address(address)
    registry = prometheus_client.CollectorRegistry()
    try:
        prometheus_client.start_http_server(port, host, registry)
    except OSError as error:
        raise click.UsageError(f"cannot serve metrics on {address}: {error.strerror}") from None
    return registry


def run_until_stopped(work: Coroutine[object, object, None]) -> None:
    """SIGTERM and SIGINT cancel the work, so that its clean-up runs, and then this returns."""

    async def supervise() -> None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())
