"""Running the commands of a page of the manual, as they are written."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

from tests.support import CACHE, ROOT, free_port, missing

_STOP_JOBS = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
_PROMPTED = re.compile(r"(?m)^[$#] ((?:.*\\\n)*.*\n)")


def code_blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text())


def commands(page, start=None):
    """Its `sh` blocks as one script, or else the commands of the one block that starts with `start`."""
    if not start:
        return "".join(code_blocks(page, "sh"))
    (script,) = (each for each in code_blocks(page, "sh") + console_scripts(page) if each.startswith(start))
    return script


def console_scripts(page):
    """Each `console` block without its prompts and its output."""
    return ["".join(_PROMPTED.findall(block)) or block for block in code_blocks(page, "console")]


def replaced(text, replacements):
    """With a test's own names and addresses. Each that is to be replaced must be there."""
    for written, ours in replacements.items():
        assert written in text, written
        text = text.replace(written, str(ours))
    return text


def offline_pip():
    """The variables with which pip takes everything from the wheels that `make components` fetched."""
    if not any(CACHE.glob("wheels/hatchling-*")):
        missing("the wheels of pkenroll's dependencies")
    switches = dict.fromkeys(("PIP_NO_INDEX", "PIP_DISABLE_PIP_VERSION_CHECK"), "true")
    return switches | {"PIP_FIND_LINKS": CACHE / "wheels", "PIP_COMPILE": "false"}


def run_page(page, folder, ports=(), **variables):
    """Run its `sh` blocks as one script in `folder`, with free ports in place of `ports`. Returns stdout."""
    return run_commands(commands(page), folder, ports, **variables)


def run_commands(script, folder, ports=(), **variables):
    for port in ports:
        script = script.replace(f":{port}", f":{free_port()}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | {name: str(value) for name, value in variables.items()}
    with subprocess.Popen(
        ["bash", "-euc", _STOP_JOBS + script],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as shell:
        try:
            output, errors = shell.communicate(timeout=280)
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)  # its jobs too
            output, errors = shell.communicate()
        except BaseException:
            os.killpg(shell.pid, signal.SIGKILL)
            raise
    assert shell.returncode == 0, output + errors
    return output
