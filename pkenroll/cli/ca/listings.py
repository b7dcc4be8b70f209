"""Printing a list as it is read, so that its length costs no memory."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import click

from .. import output

_ROWS_AT_ONCE = 1000

_T = TypeVar("_T")
_Entry = dict[str, Any]


def _batches(items: Iterable[_T]) -> Iterator[list[_T]]:
    rest = iter(items)
    return iter(lambda: list(itertools.islice(rest, _ROWS_AT_ONCE)), [])


def json_array(entries: Iterable[_Entry]) -> int:
    """The same text as `output.result` gives for a list. Returns the number of entries."""
    count = 0
    for batch in _batches(entries):
        click.echo(("," if count else "[") + json.dumps(batch, indent=2)[1:-2], nl=False)
        count += len(batch)
    click.echo("\n]" if count else "[]")
    return count


def json_lines(entries: Iterable[_Entry]) -> None:
    for batch in _batches(entries):
        click.echo("\n".join(map(json.dumps, batch)))


def listing(
    as_json: bool,
    entries: Iterable[_Entry],
    headings: Sequence[str],
    cells: Callable[[_Entry], Sequence[object]] | None = None,
) -> int:
    """A JSON array, or a table. Without `cells`, the headings are the entries' keys."""
    if as_json:
        return json_array(entries)
    count = 0
    for batch in _batches(entries):
        rows = [cells(entry) if cells else [entry[name] for name in headings] for entry in batch]
        text = output.table(headings, rows)
        text = text.partition("\n")[2] if count else text
        click.echo(text if text.replace("\n", "").isprintable() else output.printable(text))
        count += len(batch)
    if not count:
        click.echo(output.table(headings, []))
    return count
