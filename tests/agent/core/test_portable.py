"""agent.core under real MicroPython: every module loads, and its unit tests pass."""

import json
import os
import runpy
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, program

UNIT_TESTS = Path(__file__).parent / "portable" / "check_core.py"
FUNCTIONS = {
    name: value for name, value in runpy.run_path(str(UNIT_TESTS)).items() if name.startswith("test_")
}
RUNNER = """
import check_core, json, sys
for name in dir(check_core):
    if name.startswith("test_"):
        try:
            getattr(check_core, name)()
            print(json.dumps([name, "passed"]))
        except Exception as error:
            sys.print_exception(error, sys.stderr)
"""


def micropython(script):
    environment = {**os.environ, "MICROPYPATH": f".frozen:{ROOT}:{UNIT_TESTS.parent}"}
    command = [program("micropython"), "-X", "heapsize=4M", "-c", script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


@pytest.fixture(scope="module")
def on_micropython():
    return micropython(RUNNER)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_on_cpython_and_micropython(on_micropython, name):
    FUNCTIONS[name]()
    assert json.dumps([name, "passed"]) in on_micropython.stdout, (
        on_micropython.stderr + on_micropython.stdout
    )


def test_every_module_loads_on_micropython():
    files = [path for path in ROOT.glob("agent/core/**/*.py") if path.stem not in ("__init__", "interfaces")]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in files]
    result = micropython("".join(f"import {module}\n" for module in modules) + "print('loaded')")
    assert result.stdout == "loaded\n", result.stderr


def test_quoting_a_cas_words_takes_no_memory_for_good_on_micropython():
    script = """if 1:
        import micropython
        from agent.core.acme.replies import quoted
        words = b"".join(bytes((0xC4, 0x80 + i)) for i in range(60)).decode()
        micropython.qstr_info()
        print(quoted(words) == words)
        micropython.qstr_info()
    """
    before, same, after = micropython(script).stdout.splitlines()
    assert (same, after) == ("True", before)
