"""What many tests need: where things are, and how to say that a component is missing."""

import contextlib
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# `make check` uses only what pip installed, so that it is the same on every machine.
IS_QUICK = os.environ.get("QUICK") == "true"
CACHE = ROOT / (".cache/none" if IS_QUICK else ".cache")
VECTORS = ROOT.parent / "shared" / "vectors"


def missing(component):
    """Skip the test; in CI, fail it."""
    if os.environ.get("CI") == "true" and not IS_QUICK:
        pytest.fail(f"{component} is missing", pytrace=False)
    pytest.skip(f"{component} is missing")


def program(name):
    """The path of a program in this environment or on PATH."""
    ours = shutil.which(name, path=Path(sys.executable).parent)
    return ours or (not IS_QUICK and shutil.which(name)) or missing(name)


def vectors(name):
    if not (VECTORS / name).exists():
        missing(f"the vector file {name}")
    return json.loads((VECTORS / name).read_text())


def free_port():
    """Below the range from which outgoing connections take theirs, so that it stays free."""
    while True:
        port = 10000 + secrets.randbelow(22000)
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port


def wait_for_port(port, process, seconds=60):
    deadline = time.monotonic() + seconds
    while True:
        try:
            socket.create_connection(("127.0.0.1", port), 1).close()
            return
        except OSError:
            assert process.poll() is None, f"{process.args[0]} exited with {process.returncode}"
            assert time.monotonic() < deadline, f"{process.args[0]} did not listen"
            time.sleep(0.03)


def pkenroll(*arguments, status=0, env=None, cwd=None):
    """Run the installed command, and check its exit status and that it shows no traceback."""
    result = subprocess.run(
        [program("pkenroll"), *map(str, arguments)],
        capture_output=True,
        text=True,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        timeout=240,
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert result.returncode == status, result.stderr + result.stdout
    return result
