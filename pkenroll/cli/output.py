"""What commands print: the result on stdout, as text or one JSON document; everything else on stderr."""

import json
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

import click

from agent.core.errors import EnrollError

_Command = TypeVar("_Command", bound=Callable[..., object])

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON document.")


def confirmation_option(question: str) -> Callable[[_Command], _Command]:
    """As click's, but it asks on stderr."""

    def confirm(_: click.Context, __: click.Parameter, yes: bool) -> None:
        try:
            if not yes:
                click.confirm(question, abort=True, err=True)
        except click.Abort:
            if sys.stdin and sys.stdin.isatty():
                raise
            note("")
            raise EnrollError(
                "nothing is changed: there is no terminal to confirm this on.\nPass --yes"
            ) from None

    return click.option("--yes", is_flag=True, callback=confirm, expose_value=False, help="Do not ask.")


def printable(text: str) -> str:
    """Text from a CA, a device or a file, with whatever could steer a terminal spelt out."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def result(as_json: bool, document: object, text: str) -> None:
    click.echo(json.dumps(document, indent=2) if as_json else printable(text))


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [
        ["-" if cell is None else " ".join(str(cell).split()) for cell in row] for row in [headings, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def note(text: str) -> None:
    click.echo(printable(text), err=True)


def failure(message: str, status: int, as_json: bool) -> None:
    note(f"error: {message}")
    if as_json:
        click.echo(json.dumps({"error": message, "exit_status": status}, indent=2))
