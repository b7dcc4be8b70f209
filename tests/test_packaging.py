"""The systemd units: by systemd's own tools, and installed under a temporary root as the manual says."""

import re
import subprocess
import sys

import pytest

from tests.support import ROOT, pkenroll, program, start_unit
from tests.support.manual import commands, offline_pip, replaced, run_commands

# The commands that would act on this machine. Users exist only in $TOP, so `chown` notes whom it gave what.
STAND_INS = r"""
PATH="$TOP/usr/local/bin:$PATH"
declare -A started
is_user() { grep -q "^${1%:}:" "$TOP/etc/passwd"; }
chown() {
    [ "$1" != -R ] || shift
    is_user "$1"
    for file in "${@:2}"; do echo "${1%:} $file" >> owners; done
}
runuser() { is_user "$2"; "${@:4}"; }
udevadm() { :; }
systemd-sysusers() { command systemd-sysusers --root "$TOP"; }
start() { "$PYTHON" -I "$START_UNIT" "$TOP" "$1" & started[$1]=$!; }
systemctl() {
    case $1 in
    enable) command systemctl --root "$TOP" enable "$3"; start "$3" ;;
    restart) kill "${started[$2]}"; wait "${started[$2]}"; start "$2" ;;
    daemon-reload) ;;
    *) false ;;
    esac
}
"""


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


def test_the_systemd_guide_installs_and_starts_all_three_units(tmp_path, tmp_path_factory):
    program("systemd-sysusers")
    top = tmp_path_factory.mktemp("r")  # short, for the gateway's socket
    for folder in ("etc/systemd/system", "etc/udev/rules.d", "opt", "run", "usr/local/bin", "var/lib"):
        (top / folder).mkdir(parents=True)
    (tmp_path / "pkenroll").symlink_to(ROOT)
    script = commands("docs/systemd.md") + commands("docs/linux.md", "install")
    script = replaced(script, {"ca.plant.example": "127.0.0.1", "0.0.0.0": "127.0.0.1"})
    variables = offline_pip() | {"TOP": top, "PYTHON": sys.executable, "START_UNIT": start_unit.__file__}
    output = run_commands(STAND_INS + start_unit.under(top, script), tmp_path, [8443, 7443], **variables)

    assert re.search(r"default +valid +dns:meter-17\.plant\.example", output)
    assert "The gateway has run since" in output
    assert (top / "var/lib/pkenroll-gateway/account.pem").exists()
    assert (top / "opt/pkenroll/share/pkenroll/examples/mqtt_publish.py").exists()
    # The services wrote nothing there, and each can read its own files.
    given = (tmp_path / "owners").read_text().replace(f"{top}/etc/pkenroll/", "").splitlines()
    owners = {file: user for user, file in map(str.split, given)}
    assert {path.name: owners.get(path.name) for path in (top / "etc/pkenroll").iterdir()} == {
        "root.pem": None,
        **dict.fromkeys(("enroll.toml", "device.json"), "pkenroll"),
        **dict.fromkeys(("gateway.toml", "gateway.json", "fleet.secret"), "pkenroll-gateway"),
    }
