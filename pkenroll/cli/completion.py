"""`pkenroll completion`."""

import click
from click.shell_completion import get_completion_class

from . import output


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@output.json_option
@click.pass_context
def completion(context: click.Context, shell: str, as_json: bool) -> None:
    """Print the script that gives a shell completion for pkenroll."""
    completer = get_completion_class(shell)
    assert completer is not None
    script = completer(context.find_root().command, {}, "pkenroll", "_PKENROLL_COMPLETE").source()
    output.result(as_json, {"shell": shell, "script": script}, script)
