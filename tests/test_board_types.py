"""Portable code is checked against the type stubs of each board's firmware, in place of CPython's."""

import subprocess
import sys

import pytest

from tests.support import CACHE, ROOT, missing

PORTABLE = ["agent/core/**/*.py", "agent/device/**/*.py", "firmware_shims/**/*.py", "hsm/board/**/*.py"]
PORTABLE += [f"hsm/{name}.py" for name in ("__init__", "algorithms", "der", "errors", "keys")]
CPYTHON_ONLY = {ROOT / "firmware_shims" / "viper.py"}


@pytest.fixture(params=["rp2", "esp32"])
def mypy(request, tmp_path):
    stubs = CACHE / "stubs" / request.param
    if not (stubs / "version").exists():
        missing(f"micropython-{request.param}-stubs (make components)")
    configuration = tmp_path / "mypy.ini"
    configuration.write_text(
        f"[mypy]\nmypy_path = {stubs}\ncustom_typeshed_dir = {stubs}\ncache_dir = {tmp_path / 'cache'}\n"
        "follow_imports = silent\nfollow_imports_for_stubs = True\nno_site_packages = True\n"
    )
    command = [sys.executable, "-m", "mypy", "--strict", "--config-file", configuration]
    return lambda *files: subprocess.run([*command, *files], cwd=ROOT, capture_output=True, text=True)


def test_portable_code_passes_strict_mypy_on_the_board(mypy):
    files = {path for pattern in PORTABLE for path in ROOT.glob(pattern)} - CPYTHON_ONLY
    result = mypy(*sorted(files))
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_check_knows_what_a_board_has_and_lacks(mypy, tmp_path):
    source = tmp_path / "sample.py"
    source.write_text("import machine\nimport hmac\nfrom hashlib import sha3_256\n")
    errors = [line for line in mypy(source).stdout.splitlines() if ": error:" in line]
    assert [error.split(":")[1] for error in errors] == ["2", "3"]
