"""The wheel, installed as a user installs it, away from the checkout."""

import json
import subprocess
import sys

import pytest

from tests.support import CACHE, ROOT, missing, program
from tests.support.agent import enroll_arguments
from tests.support.ca import start_ca

__all__ = ["start_ca"]


def run(*command, cwd, status=0):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True, check=False)
    assert result.returncode == status, result.stdout + result.stderr
    return result


@pytest.mark.timeout(600)
def test_the_base_install_enrolls_and_the_extras_run_the_demo(tmp_path, start_ca):
    program("micropython")
    if not (CACHE / "wheels/done").exists():
        missing("the wheels of pkenroll's dependencies")
    run(sys.executable, "-m", "build", "--no-isolation", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    (wheel,), command = tmp_path.glob("*.whl"), tmp_path / "env/bin/pkenroll"
    install = [
        sys.executable,
        "-m",
        "pip",
        "--python",
        tmp_path / "env/bin/python",
        "install",
        "--no-compile",
    ]
    install += ["--no-index", "--find-links", CACHE / "wheels"]

    run(*install, wheel, cwd=tmp_path)
    assert "enroll" in run(command, "--help", cwd=tmp_path).stdout
    python = tmp_path / "env/bin/python"
    assert "enroll" in run(python, "-m", "pkenroll", "--help", cwd=tmp_path).stdout
    run(python, "-c", "from pkenroll import encrypt, order_with_popkey", cwd=tmp_path)
    arguments = enroll_arguments(tmp_path, start_ca(), "meter.plant.example")
    assert "Enrolled" in run(command, *arguments, "--key-type", "ml-kem-768", cwd=tmp_path).stdout
    for extra, needs_it in {
        "authority": ["demo"],
        "board": ["board", "build", "pico", "--out", "bundle"],
        "pkcs11": ["keys", "probe", "pkcs11:?module-path=/module.so"],
        "tpm": ["keys", "probe", "tpm:swtpm:path=socket"],
    }.items():
        assert f"pip install '.[{extra}]'" in run(command, *needs_it, cwd=tmp_path, status=2).stderr
    assert (tmp_path / "env/share/pkenroll/pkenroll.service").exists()

    for extras, runtime in (("authority", "cpython"), ("board,micropython", "micropython")):
        run(*install, f"{wheel}[{extras}]", cwd=tmp_path)
        outcome = json.loads(run(command, "demo", "--json", cwd=tmp_path).stdout)
        assert (outcome["runtime"], outcome["verified"]) == (runtime, True)
