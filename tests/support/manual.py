"""Running the commands of a page of the manual, as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, free_port

_STOP_JOBS = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"


def code_blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text())


def run_page(page, folder, ports=(), **variables):
    """Run its `sh` blocks as one script in `folder`, with free ports in place of `ports`. Returns stdout."""
    script = "".join(code_blocks(page, "sh"))
    for port in ports:
        script = script.replace(f":{port}", f":{free_port()}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path} | {name: str(value) for name, value in variables.items()}
    result = subprocess.run(
        ["bash", "-euc", _STOP_JOBS + script],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
