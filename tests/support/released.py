"""Release 0.1.0, as the other end of a conversation and as the writer of stored files."""

import subprocess
import sys

from . import CACHE, missing


def root():
    if not (CACHE / "released").is_dir():
        missing("the source of release 0.1.0 (make components)")
    return CACHE / "released"


def python(script, *arguments):
    """The command that runs `script` with that release's packages in place of ours."""
    return [
        sys.executable,
        "-c",
        f"import sys; sys.path.insert(0, {str(root())!r})\n{script}",
        *map(str, arguments),
    ]


def command(*arguments):
    """That release's `pkenroll ARGUMENTS`."""
    return python("from agent.cli import main; main()", *arguments)


def run(*arguments, status=0):
    result = subprocess.run(command(*arguments), capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert result.returncode == status, result.stderr + result.stdout
    return result
