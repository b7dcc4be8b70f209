"""Writes docs/reference.md from the commands themselves: `python tools/reference.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path

import click

from pkenroll.cli.root import pkenroll

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"

_HEAD = """\
# Command and configuration reference

`tools/reference.py` writes this page from the commands' own help.

Every command takes `--json`, and then prints one document on stdout; the gateway prints one for each
result. Progress and logs go to stderr. The exit status is 0 when done, 2 for wrong usage or configuration,
75 for try again later, and 1 for anything else. A `DURATION` is written like `90s`, `10m`, `12h` or `30d`.

| Settings file | Its keys |
|---|---|
| `--config` of `enroll` and `run` | The options of [`enroll`](#pkenroll-enroll), but for `--force` |
| `authority.toml` | [Running the CA](ca.md#settings) |
| `--config` of `gateway` | [The gateway](gateway.md#settings) |
| A board file | [Boards](boards.md#building-and-other-boards) |

These are TOML, in UTF-8 or UTF-16. A key may be in any letter case, with `-` or `_`; an unknown one is an
error.

| Variable | Meaning |
|---|---|
| `PKENROLL_STATE` | The default for `--state` |
| `PKENROLL_EAB_KEY` | The invitation's key, with `--eab-kid` |
| `HTTPS_PROXY`, `NO_PROXY` | The proxy for requests to the CA |

For completion, put `eval "$(pkenroll completion bash)"` in your shell's start-up file; `zsh` and `fish` work
too.
"""


def commands(
    command: click.Command = pkenroll, parent: click.Context | None = None
) -> Iterator[click.Context]:
    """Each command that can be run, in its context."""
    context = click.Context(command, parent, info_name=command.name)
    if not isinstance(command, click.Group) or command.invoke_without_command:
        yield context
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            child = command.get_command(context, name)
            assert child is not None
            yield from commands(child, context)


def _section(context: click.Context) -> str:
    command = context.command
    arguments = [p.make_metavar(context) for p in command.params if isinstance(p, click.Argument)]
    text = f"\n## {' '.join([context.command_path, *arguments])}\n\n{inspect.cleandoc(command.help or '')}\n"
    records = [p.get_help_record(context) for p in command.params if isinstance(p, click.Option)]
    rows = [(f"`{name}`", meaning) for name, meaning in filter(None, records) if name != "--json"]
    lines = ["| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |\n" for row in rows]
    return text + ("\n| Option | |\n|---|---|\n" + "".join(lines) if rows else "")


def page() -> str:
    return _HEAD + "".join(map(_section, commands()))


if __name__ == "__main__":
    PAGE.write_text(page())
