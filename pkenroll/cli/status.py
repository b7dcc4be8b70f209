"""`pkenroll status`."""

import time
from dataclasses import asdict
from pathlib import Path

import click

from agent.host.health import STATES, health
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore

from . import output
from .state_options import any_name_option, state_option

_HELD = {"file": "in a file", "token": "in the token", "tpm": "in the TPM", "sealed": "sealed to the TPM"}


@click.command()
@state_option
@any_name_option
@output.json_option
def status(state: Path | None, name: str | None, as_json: bool) -> int:
    """Show each certificate, its next renewal and its last error.

    Exit status: 0 all is well; 75 still usable, but failing, overdue, not deployed or the time is unknown;
    1 one is not enrolled, expired, revoked or damaged.
    """
    directory = State(state)
    reports = [health(CertificateStore(directory, each), int(time.time())) for each in directory.select(name)]
    rows = [
        (
            r.name,
            r.state,
            ", ".join(r.identifiers),
            r.key_type,
            _HELD.get(r.key_held or ""),
            r.not_after,
            r.next_renewal,
        )
        for r in reports
    ]
    lines = [output.table(("NAME", "STATE", "IDENTIFIERS", "KEY", "HELD", "EXPIRES", "RENEWS"), rows)]
    lines += [f"Last error of {r.name}: {r.last_error}" for r in reports if r.last_error]
    output.result(as_json, {"certificates": [asdict(report) for report in reports]}, "\n".join(lines))
    return min({STATES[report.state] for report in reports} - {0}, default=0)
