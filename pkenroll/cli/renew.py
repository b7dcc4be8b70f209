"""`pkenroll renew`."""

import time
from dataclasses import asdict
from pathlib import Path

import click

from agent.core.errors import EnrollError
from agent.host.health import Health, health, seconds_to_wait
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore

from . import output
from .state_options import any_name_option, state_option


@click.command()
@state_option
@any_name_option
@click.option("--force", is_flag=True, help="Renew now, whether due, backing off or revoked.")
@output.json_option
def renew(state: Path | None, name: str | None, force: bool, as_json: bool) -> int:
    """Renew what is due, with everything that `enroll` was told."""
    directory = State(state)
    documents, lines, statuses = [], [], {0}
    for selected in directory.select(name):
        store, now = CertificateStore(directory, selected), int(time.time())
        report, issued, status = health(store, now), False, 0
        if force or _needs_work(store, report, now):
            issued, status = _attempt(store, force)
            report = health(store, int(time.time()))
        elif report.failures:
            status = 75
            output.note(f"error: {selected}: {report.last_error}")
            output.note(f"The next try is at {report.next_check}; --force tries now")
        statuses.add(status)
        documents.append({**asdict(report), "issued": issued})
        lines.append(f"{selected}: {_outcome(report, issued)}")
    output.result(as_json, {"certificates": documents}, "\n".join(lines))
    return min(statuses - {0}, default=0)


def _needs_work(store: CertificateStore, report: Health, now: int) -> bool:
    try:
        return report.state == "not deployed" or seconds_to_wait(store, now) == 0
    except (EnrollError, OSError):
        return True  # the attempt reports it


def _attempt(store: CertificateStore, force: bool) -> tuple[bool, int]:
    """Whether a certificate was issued, and the exit status. Only now is the rest of the agent loaded."""
    from agent.host import service
    from agent.host.clock import SystemClock
    from agent.host.renewal import describe

    from . import logs
    from .service import run_unless_stopped

    logs.start()
    before = health(store, 0).serial
    try:
        return run_unless_stopped(service.renew(store, SystemClock(), force)), 0
    except click.Abort:
        raise
    except Exception as error:  # whatever it is, the other certificates get their turn
        output.note(f"error: {store.name}: {describe(error)}")
        return before is not None and health(store, 0).serial != before, getattr(error, "exit_status", 1)


def _outcome(report: Health, issued: bool) -> str:
    if report.state != "valid":
        return report.state
    if not report.ca:
        return "only its gateway can renew it"
    return f"renewed, valid until {report.not_after}" if issued else f"not due until {report.next_renewal}"
