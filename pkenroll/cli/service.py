"""What the long-running commands share: their log and metrics options, and a clean stop."""

import asyncio
import contextlib
import signal
import sys
from collections.abc import Coroutine
from typing import TypeVar

import click

_T = TypeVar("_T")

log_format_option = click.option(
    "--log-format", type=click.Choice(["json", "text"]), help="Default: text on a terminal, else json."
)
metrics_option = click.option("--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics here.")


def start_logs(log_format: str | None) -> None:
    from . import logs

    logs.start(log_format or ("text" if sys.stderr.isatty() else "json"), is_service=True)


def run_unless_stopped(work: Coroutine[object, object, _T]) -> _T:
    """SIGTERM and SIGINT cancel the work, so that its clean-up runs, and then this raises `click.Abort`."""

    async def supervise() -> _T:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        try:
            return await task
        except asyncio.CancelledError:
            raise click.Abort from None

    return asyncio.run(supervise())


def run_until_stopped(work: Coroutine[object, object, None]) -> None:
    """For a service, whose ordinary end is a signal."""
    with contextlib.suppress(click.Abort):
        run_unless_stopped(work)
