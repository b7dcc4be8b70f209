"""Printing devices: as a table, as JSON, or as CSV."""

import csv
import io
import json
import re
import sys
from collections.abc import Iterable
from typing import Any

import click

from .. import output
from . import listings

_Entry = dict[str, Any]

_HEADINGS = ("IDENTIFIER", "STATE", "ENDS", "KEYS", "PROVED BY", "LAST HEARD", "LAST FAILURE")
_COLUMNS = ("identifier", "state", "not_after", "renew_by", "key_types", "proved_by", "last_heard")
_FAILURE_COLUMNS = ("time", "type", "detail", "account")
# In much of the world a spreadsheet splits at semicolons, and then a formula can start after one.
_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])""")


def _minute(time: str | None) -> str | None:
    return time and f"{time[:16]}Z"


def _cells(entry: _Entry) -> list[str | None]:
    failure = entry["last_failure"]
    return [
        entry["identifier"],
        entry["state"],
        _minute(entry["not_after"]),
        ",".join(entry["key_types"]) or None,
        entry["proved_by"],
        _minute(entry["last_heard"]),
        failure and f"{_minute(failure['time'])} {failure['type']}",
    ]


def as_table(entries: Iterable[_Entry], counts: dict[str, int]) -> None:
    listings.listing(False, entries, _HEADINGS, _cells)
    summary = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
    output.note(f"{summary}." if summary else "No device was found.")


def as_json(entries: Iterable[_Entry], counts: dict[str, int]) -> None:
    """A device to a line."""
    sys.stdout.write(f'{{"counts": {json.dumps(counts)}, "devices": [')
    for number, entry in enumerate(entries):
        sys.stdout.write(f"{',' if number else ''}\n{json.dumps(entry)}")
    click.echo("\n]}")


def inert(text: str) -> str:
    """Text that no spreadsheet takes for a formula."""
    return _FORMULA.sub(r"\1'", text)


def as_csv(entries: Iterable[_Entry]) -> None:
    """In UTF-8, whatever the locale."""
    stream = io.TextIOWrapper(sys.stdout.buffer, "utf-8", newline="")
    try:
        writer = csv.writer(stream)
        writer.writerow([*_COLUMNS, *(f"last_failure_{name}" for name in _FAILURE_COLUMNS)])
        for entry in entries:
            flat, failure = entry | {"key_types": " ".join(entry["key_types"])}, entry["last_failure"] or {}
            cells = [*(flat[name] for name in _COLUMNS), *map(failure.get, _FAILURE_COLUMNS)]
            writer.writerow([inert(cell or "") for cell in cells])
    finally:
        stream.detach()


def one(entry: _Entry, wants_json: bool, wants_csv: bool) -> None:
    if wants_csv:
        as_csv([entry])
        return
    facts = [
        ("state", entry["state"]),
        ("proved by", entry["proved_by"] or "-"),
        ("last heard", entry["last_heard"] or "never"),
    ]
    if failure := entry["last_failure"]:
        sender = f"{'another ' if failure['by_another_account'] else ''}account {failure['account']}"
        facts.append(("last failure", f"{failure['time']}, from {sender}"))
        facts.append(("", f"{failure['type']}: {failure['detail']}"))
    parts = ["\n".join([entry["identifier"], *(f"  {name:14}{value}" for name, value in facts)])]
    if entry["certificates"]:
        keys = ("kind", "key_type", "state", "renew_by", "not_after", "serial")
        rows = [[each[key] for key in keys] for each in entry["certificates"]]
        parts.append(output.table(("KEY", "TYPE", "STATE", "RENEW BY", "ENDS", "SERIAL"), rows))
    if entry["history"]:
        rows = [[each[key] for key in ("time", "event", "serial", "detail")] for each in entry["history"]]
        parts.append(output.table(("TIME", "EVENT", "SERIAL", "DETAIL"), rows))
    output.result(wants_json, {"devices": [entry]}, "\n\n".join(parts))
