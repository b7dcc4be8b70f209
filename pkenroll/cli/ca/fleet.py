"""`pkenroll ca devices` and `ca retire`: which devices have stopped renewing."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import click

from .. import output
from . import fleet_output
from .options import dir_option, identifier_of, opened

TABLE_ROWS = 1000

_STATES = ("revoked", "expired", "overdue", "blocked", "current", "retired", "never-enrolled")


def _states(_: click.Context, __: click.Parameter, texts: Sequence[str]) -> list[str]:
    chosen = [word.strip().lower().replace("_", "-") for text in texts for word in text.split(",")]
    for word in chosen:
        if word not in _STATES:
            raise click.BadParameter(f"{word!r} is not one of: {', '.join(_STATES)}")
    return chosen


@click.command()
@dir_option
@click.argument("text", metavar="[ID]", required=False)
@click.option(
    "--state", "chosen", metavar="STATE", multiple=True, callback=_states, help=f"Of: {', '.join(_STATES)}."
)
@click.option("--match", metavar="TEXT", help="Part of an identifier, or a pattern with * for any part.")
@click.option("--all", "everything", is_flag=True, help="Also retired devices, and unused inventory lines.")
@click.option(
    "--check", is_flag=True, help="Show only what needs attention, and exit with 1 if there is any."
)
@click.option("--counts", "only_counts", is_flag=True, help="Show only how many are in each state.")
@click.option(
    "--limit",
    type=click.IntRange(0, 2**31),
    help=f"0 for all. Default: {TABLE_ROWS} in a table, or else all.",
)
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV that is safe to open in a spreadsheet.")
@output.json_option
def devices(
    folder: Path,
    text: str | None,
    chosen: list[str],
    match: str | None,
    everything: bool,
    check: bool,
    only_counts: bool,
    limit: int | None,
    as_csv: bool,
    as_json: bool,
) -> int:
    """Show each device's state, the worst first. With ID, show that device and its history."""
    from authority.admin.fleet import entries, history, states
    from authority.admin.fleet.search import Search

    if as_csv and (as_json or only_counts):
        raise click.UsageError("--csv cannot be used with --json or --counts")
    if everything and (chosen or check):
        raise click.UsageError("--all cannot be used with --state or --check")
    if text is not None and (match is not None or everything or only_counts or (chosen and not check)):
        raise click.UsageError("give an ID for one device, or --state, --match, --all or --counts for many")
    wanted = chosen or (states.NEEDING_ATTENTION if check else _STATES if everything else states.STATES)
    search = None if match is None else Search(match)
    with opened(folder) as ca, ca.database.reading() as connection:
        if text is not None:
            entry = history.device(ca, connection, identifier_of(text))
            fleet_output.one(entry, as_json, as_csv)
            return int(check and entry["state"] in wanted)
        census = states.Census(ca, connection, search)
        counts = census.counts()
        if states.NEVER_ENROLLED in wanted:
            counts[states.NEVER_ENROLLED] = sum(map(len, entries.never_enrolled(ca, connection, search)))
        total = sum(count for state, count in counts.items() if state in wanted)
        most = limit if limit is not None else 0 if as_json or as_csv else TABLE_ROWS
        found = itertools.islice(entries.listed(ca, connection, census, wanted), most or None)
        if only_counts:
            output.result(as_json, {"counts": counts}, output.table(("STATE", "DEVICES"), [*counts.items()]))
        elif as_json:
            fleet_output.as_json(found, counts)
        elif as_csv:
            fleet_output.as_csv(found)
        elif total or not check:  # cron sends mail for any output
            fleet_output.as_table(found, counts)
    if 0 < most < total and not only_counts:
        output.note(f"These are the first {most:,} of {total:,}. For all of them: --limit 0")
    if check and search and not any(counts.values()):
        raise click.UsageError(f"no device matches {match!r}, so nothing was checked")
    return int(check and total > 0)


@click.command()
@dir_option
@click.argument("texts", metavar="ID...", nargs=-1, required=True)
@click.option(
    "--key",
    "kind",
    type=click.Choice(["signing", "kem"], case_sensitive=False),
    help="Only this key. Default: the whole device.",
)
@click.option("--undo", is_flag=True, help="Expect it to renew again.")
@output.json_option
def retire(folder: Path, texts: tuple[str, ...], kind: str | None, undo: bool, as_json: bool) -> None:
    """Stop expecting a device, or one of its keys, to renew. Nothing is revoked."""
    from authority.admin.fleet import retirement

    identifiers = list(map(identifier_of, texts))
    with opened(folder) as ca:
        states = retirement.retire(ca, identifiers, kind, undo)
    what = f"{'Watching' if undo else 'Retired'} {f'the {kind} key of ' if kind else ''}"
    output.result(
        as_json,
        {"devices": [{"identifier": name, "state": state} for name, state in states.items()]},
        "\n".join(f"{what}{name}. Its state is: {state}." for name, state in states.items()),
    )
