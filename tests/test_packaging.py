"""The systemd units, by systemd's own tools."""

import re
import subprocess

import pytest

from tests.support import ROOT, pkenroll, program


@pytest.mark.parametrize("unit", ["pkenroll", "pkenroll-gateway", "pkenroll-ca"])
def test_a_unit_is_valid_hardened_and_runs_a_real_command(tmp_path, unit):
    text = (ROOT / "packaging" / f"{unit}.service").read_text()
    copy = tmp_path / f"{unit}.service"
    copy.write_text(text.replace("ExecStart=pkenroll", f"ExecStart={program('pkenroll')}"))
    analyze = program("systemd-analyze")
    verified = subprocess.run([analyze, "verify", copy], capture_output=True, text=True, check=False)
    assert (verified.returncode, unit in verified.stderr) == (0, False), verified.stderr
    report = subprocess.run(
        [analyze, "security", "--offline=true", copy], capture_output=True, text=True, check=True
    )
    assert float(re.search(r"exposure level for \S+ ([0-9.]+)", report.stdout)[1]) < 2.5
    assert "Usage:" in pkenroll(*re.search("ExecStart=pkenroll (.*)", text)[1].split(), "--help").stdout
    assert f"u {re.search('User=(.*)', text)[1]} " in (ROOT / "packaging/pkenroll.sysusers.conf").read_text()
