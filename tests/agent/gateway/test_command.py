"""`pkenroll gateway`: its files, its output and its manual."""

import codecs
import json
import re
import stat
import subprocess
import sys
import urllib.request
from fnmatch import fnmatch

import pytest

from agent.core.errors import ConfigError
from agent.gateway import fleet
from agent.gateway.blocklist import Blocklist
from agent.gateway.settings import read_settings
from agent.gateway.transport.lines import SerialOptions
from hsm import HsmError
from tests.support import ROOT, free_port, pkenroll, program
from tests.support.link import Service, wait_until
from tests.support.manual import code_blocks, run_page
from tests.support.pebble import write_tls_pair

MINIMAL = 'ca = "https://ca.example/directory"\ntrust = "tls.pem"\nfleet_secrets = "fleet.secret"\n'
LISTEN = 'listen = ":7443"\n'


@pytest.fixture
def config(tmp_path):
    write_tls_pair(tmp_path)
    fleet.new_secret(tmp_path / "fleet.secret")
    return tmp_path / "gateway.toml"


def test_it_prints_results_logs_json_serves_metrics_and_stops_on_sigterm(simulate, tmp_path):
    simulation, port = simulate(), free_port()
    simulation.gateway.stop()
    arguments = ["gateway", "--config", simulation.gateway.config, "--metrics", f"127.0.0.1:{port}"]
    with Service(tmp_path, "gateway", *arguments) as gateway:
        device = simulation.add_device(link="serial")
        simulation.add_device(link="serial", identifiers=["dns:uninvited.example"])
        wait_until(lambda: len(gateway.results()) == 2)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        metrics = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        assert gateway.stop() == 0
    results = {result["event"]: result for result in gateway.results()}
    assert results["issued"]["device"] == device.serial
    assert bytes.fromhex(results["issued"]["certificate_serial"]) in device.chain()[0]
    assert results["failed"]["temporary"] is False
    for expected in ['events_total{event="issued"} 1.0', "connected_devices 2.0", "failing_devices 1.0"]:
        assert f"pkenroll_gateway_{expected}" in metrics
    messages = [entry["message"] for entry in gateway.logs()]
    assert (messages[0], messages[-3:]) == ("started", ["disconnected", "disconnected", "stopped"])
    said = json.dumps([gateway.logs(), gateway.results()])
    assert simulation.gateway.secret.hex() not in said
    assert simulation.ca.invitation.key not in said


def test_a_secret_and_a_credential_are_private_and_never_overwritten(tmp_path):
    secret, out = tmp_path / "fleet.secret", tmp_path / "credential.json"
    credential = ["gateway", "credential", "--fleet-secret", secret, "--serial", "007", "--out", out]
    for command, file in [
        (["gateway", "secret", secret], secret),
        ([*credential, "--id", "Pump.Example"], out),
    ]:
        said = pkenroll(*command, "--json").stdout
        content = file.read_text()
        assert "exists" in pkenroll(*command, status=2).stderr
        assert (file.read_text(), stat.S_IMODE(file.stat().st_mode)) == (content, 0o600)
    identity, key = fleet.read_credential(out)
    assert (identity.serial, identity.identifiers) == ("007", ("dns:pump.example",))
    assert key.hex() not in said


@pytest.mark.parametrize(
    "spell",
    [
        lambda text: codecs.BOM_UTF8 + text.upper().encode() + b"\r\n",
        lambda text: f'  "{text}" \r\n\r\n'.encode("utf-16"),
        lambda text: f"{text[:32]}\n{text[32:]}".encode(),
    ],
)
def test_a_fleet_secret_is_read_however_it_was_saved(tmp_path, spell):
    (tmp_path / "secret").write_bytes(spell(bytes(range(200, 232)).hex()))
    assert fleet.read_secret(tmp_path / "secret") == bytes(range(200, 232))


def test_it_listens_on_loopback_unless_told_and_a_board_gives_a_ports_defaults(config):
    board = (ROOT / "board_configs/esp32.toml").read_text().replace("rts = true", "rts = false")
    (config.parent / "mine.toml").write_text(board)
    config.write_text(MINIMAL + LISTEN + '[serial.a]\nports = "/dev/a*"\nboard = "mine.toml"\nbaud = 9600\n')
    settings = read_settings(config)
    assert settings.listen == ("127.0.0.1", 7443)
    assert settings.ports == {"/dev/a*": SerialOptions(9600, dtr=True, rts=False)}
    assert (config.parent / "fleet.secret").read_text().strip() not in repr(settings)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (MINIMAL, "no device could reach it"),
        (MINIMAL + 'lisen = ":1"', "Did you mean listen?"),
        (MINIMAL.replace("https", "http") + LISTEN, "must be https://"),
        (MINIMAL.replace("trust", "# trust") + LISTEN, "trust is missing"),
        (MINIMAL.replace('"fleet.secret"', '"tls.pem"') + LISTEN, "is not a fleet secret"),
        (MINIMAL.replace('"fleet.secret"', "[]") + LISTEN, "at least one file"),
        (MINIMAL + LISTEN + 'eab_kid = "1"', "eab_key_file is missing"),
        (MINIMAL + LISTEN + 'proof = "pk-01-05"', "proof cannot be"),
        (MINIMAL + LISTEN + 'profile = "a b"', "a profile name has only"),
        (MINIMAL + LISTEN + "max_orders = 0", "from 1 to 256"),
        (MINIMAL + '[serial.a]\nports = "x"\nboard = "picco"', "pico"),
        (MINIMAL + LISTEN + 'blocked = ""', "blocked is empty"),
        (MINIMAL + LISTEN + 'blocked = "."', "blocked names a folder"),
        (MINIMAL + LISTEN + 'account_key = " "', "account_key is empty"),
        (MINIMAL.replace('"fleet.secret"', '[""]') + LISTEN, "fleet_secrets is empty"),
        (MINIMAL + '[serial.a]\nports = [""]', "serial.a.ports has an empty entry"),
        (MINIMAL + LISTEN + 'accept_name = "ca.example"', "accept_name must be like"),
        (MINIMAL + LISTEN + 'accept_name = "x{name}"', "accept_name must be like"),
    ],
    ids=range(18),
)
def test_wrong_settings_are_explained(config, text, complaint):
    config.write_text(text)
    with pytest.raises((ConfigError, HsmError), match=complaint) as raised:
        read_settings(config)
    assert raised.value.exit_status == 2


def test_a_block_list_may_have_comments_in_any_code_page_but_no_name_is_guessed(tmp_path):
    file, identity = tmp_path / "blocked", fleet.Identity(b"", b"", "pump-7", ("dns:pump.example",))
    file.write_bytes("# gestohlen in Köln\r\npump-7 # volé \u2013 5 €\r\n".encode("cp1252"))
    assert identity in Blocklist(file, print)
    file.write_bytes("pump-7\npermanent-identifier:Köln-1\n".encode("cp1252"))
    with pytest.raises(ConfigError, match="line 2: the name is not UTF-8"):
        Blocklist(file, print)


def test_the_unit_lets_the_gateway_open_serial_ports_of_any_driver_and_no_other_device():
    unit = (ROOT / "packaging/pkenroll-gateway.service").read_text()
    assert "SupplementaryGroups=dialout" in unit
    patterns = re.findall(r"DeviceAllow=char-(\S+) rw", unit)
    serial = ["ttyACM", "ttyUSB", "ttyS", "ttyAMA", "ttymxc", "ttyTHS"]
    drivers = [*serial, "tty", "mem", "i2c"]
    assert [name for name in drivers if any(fnmatch(name, pattern) for pattern in patterns)] == serial


def test_a_gateway_that_cannot_start_says_why(config, simulate):
    taken = simulate().gateway.address[1]
    for text, complaint in [
        (f'listen = ":{taken}"', "cannot listen"),
        ('listen = ":0"\nblocked = "missing.txt"', "cannot read"),
        ('listen = ":0"\naccount_key = "no/folder.pem"', "cannot create the account key"),
    ]:
        config.write_text(MINIMAL + text)
        assert complaint in pkenroll("gateway", "--config", config, status=2).stderr


def test_the_commands_of_the_manual_run_as_written(tmp_path):
    output = run_page("docs/gateway.md", tmp_path, ports=[8443, 7443])
    assert '"event": "issued"' in output
    assert (tmp_path / "state/live/default/cert.pem").exists()
    assert len(list(tmp_path.glob("fleet/devices/*.pem"))) == 2
    with (tmp_path / "gateway.toml").open("a") as config:
        config.write(code_blocks("docs/gateway.md", "toml")[0])
    assert "usb-MicroPython*" in repr(read_settings(tmp_path / "gateway.toml"))


def test_the_manuals_test_passes_with_the_fixture(tmp_path):
    program("micropython")
    (tmp_path / "test_mine.py").write_text(code_blocks("docs/gateway.md", "python")[0])
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "test_mine.py"]
    assert "1 passed" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout


def test_a_mistyped_host_or_an_identifier_that_is_not_text_is_explained(tmp_path):
    link = ["--state", tmp_path, "--link", "tcp://gateway..example:7443"]
    assert "not a host name" in pkenroll("device", *link, status=2).stderr
    files = ["--fleet-secret", tmp_path / "secret", "--out", tmp_path / "out"]
    refused = pkenroll(
        "gateway", "credential", *files, "--serial", "7", "--id", "hardware-module:\udce9/1.2", status=2
    )
    assert "is not an identifier" in refused.stderr
