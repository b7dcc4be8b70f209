"""The installed command, as a script or a service manager uses it."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support import free_port, pkenroll, program
from tests.support.agent import assert_pair_matches, enroll_arguments
from tests.support.attestation import command_here


def document(*arguments, **options):
    return json.loads(pkenroll(*arguments, "--json", **options).stdout)


def test_a_certificates_life_from_enroll_to_remove(ca, tmp_path, name):
    state = ["--state", tmp_path / "state"]
    arguments = enroll_arguments(tmp_path, ca, name)
    first = pkenroll(*arguments, "--key-type", "ML_KEM_768", "--deploy-hook", "echo deployed", "--json")
    assert json.loads(first.stdout)["identifiers"] == [f"dns:{name}"]
    assert "decapsulating" in first.stderr
    assert "deployed" in first.stderr
    assert (tmp_path / "eab.key").read_text() not in first.stdout + first.stderr
    pkenroll("enroll", *state, "--ca", ca.url, "--id", f"web.{name}", "--name", "web")  # roots are remembered
    live = {path.name for path in (tmp_path / "state/live/default").glob("*.pem")}
    assert live == {"cert.pem", "chain.pem", "fullchain.pem", "key.pem"}

    table = pkenroll("status", *state).stdout.splitlines()
    assert [line.split()[:2] for line in table] == [["NAME", "STATE"], ["default", "valid"], ["web", "valid"]]
    assert "in a file" in table[1]
    assert [c["issued"] for c in document("renew", *state)["certificates"]] == [False, False]
    assert [c["issued"] for c in document("renew", *state, "--force", "--name", "web")["certificates"]] == [
        True
    ]

    pkenroll("revoke", *state, "--reason", "Key Compromise")
    assert [c["state"] for c in document("status", *state, status=1)["certificates"]] == ["revoked", "valid"]
    assert document("remove", *state, "--name", "default", status=1)["exit_status"] == 1  # nobody confirmed
    assert "Pass --yes" in pkenroll("remove", *state, "--name", "default", status=1).stderr
    pkenroll("remove", *state, "--name", "default", "--yes")
    assert [c["name"] for c in document("status", *state)["certificates"]] == ["web"]


def test_the_account_is_updated_rolled_over_deactivated_and_made_anew(agent, ca, name):
    agent.enroll()
    state = ["--state", agent.state.root]
    assert document("account", "update", *state, "--contact", "a@plant.example")["contact"] == [
        "mailto:a@plant.example"
    ]
    url = document("account", "rollover", *state)["url"]
    assert agent.renew(force=True)
    assert document("account", "deactivate", *state, "--yes")["status"] == "deactivated"
    assert "the account is deactivated" in pkenroll("renew", *state, "--force", status=1).stderr
    assert agent.enroll(id=[f"new.{name}"])
    assert document("account", "show", *state)["url"] != url
    pkenroll("account", "forget", *state, "--yes")
    assert "no such account" in pkenroll("account", "show", *state, status=2).stderr


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        (["--ca", "http://127.0.0.1:1/directory"], 2, "must be https://"),
        (["--ca", "https://127.0.0.1:1/directory"], 75, "cannot reach 127.0.0.1:1"),
        (["--key-type", "kyber"], 2, "ml-kem-768"),
        (["--id", "a b"], 2, "not an identifier"),
        (["--name", "../x"], 2, "cannot name a certificate"),
        (["--trust", "missing.pem"], 2, "cannot read missing.pem"),
        (["--key", "eab.key"], 2, "no private key here"),
        (["--proof", "pk01"], 2, "Did you mean pk-01?"),
        (["--http-01", "80", "--webroot", "."], 2, "choose one of"),
        (["--http-01", "localhost"], 2, "not an address"),
        (["--id", "{serial}"], 2, "--serial-file"),
        (["--attest"], 2, "attest"),
        (["--id", "permanent-identifier:caf\udce9"], 2, "--id is not UTF-8"),
        (["--colour"], 2, "--colour"),
        (["--id", "elsewhere.example"], 1, "elsewhere.example"),
    ],
    ids=str,
)
def test_a_mistake_is_two_lines_and_an_exit_status(ca, tmp_path, name, change, status, words):
    result = pkenroll(*enroll_arguments(tmp_path, ca, name), *change, "--json", status=status, cwd=tmp_path)
    assert result.stderr.startswith("error: ")
    assert words in result.stderr
    assert len(result.stderr.splitlines()) <= 2
    assert json.loads(result.stdout)["exit_status"] == status


def test_an_empty_state_says_what_to_do(tmp_path):
    assert "Enroll one first" in pkenroll("renew", "--state", tmp_path, status=2).stderr


def test_a_failed_renewal_shows_in_status_and_backs_off(start_ca, tmp_path, name):
    ca, state = start_ca(), ["--state", tmp_path / "state"]
    pkenroll(*enroll_arguments(tmp_path, ca, name))
    ca.stop()
    pkenroll("renew", *state, "--force", status=75)
    assert "The next try is at" in pkenroll("renew", *state, status=75).stderr
    assert "cannot reach" in document("status", *state, status=75)["certificates"][0]["last_error"]


def test_renew_with_nothing_due_loads_neither_cryptography_nor_a_network(agent):
    agent.enroll()
    command = [sys.executable, "-X", "importtime", program("pkenroll"), "renew", "--state", agent.state.root]
    loaded = {
        line.split()[-1]
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    }
    assert "agent.host.health" in loaded
    assert not loaded & {"cryptography", "urllib3", "asyncio", "ssl", "rich"}


def test_processes_that_share_a_state_directory_take_turns(agent, ca):
    agent.enroll()
    issued = len(ca.certificates())
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: pkenroll("renew", "--state", agent.state.root, "--force"), range(4)))
    assert len(ca.certificates()) == issued + 4
    assert_pair_matches(agent.store.link)


def test_an_image_enrolls_on_first_boot_reports_metrics_and_stops_on_sigterm(start_ca, tmp_path):
    ca, port = start_ca(), free_port()
    invitation = ca.invite("dns:*.plant.example")
    (tmp_path / "invitation.json").write_text(json.dumps({"kid": invitation.kid, "key": invitation.key}))
    (tmp_path / "serial").write_bytes(b"00042\0")
    settings = f"""state = "state"\nca = "{ca.url}"\ntrust = "{ca.root}"\nid = "dns:m{{serial}}.plant.example"
        serial_file = "serial"\nKey-Type = "ml-kem-768"\neab_key_file = "invitation.json"\n"""
    (tmp_path / "enroll.toml").write_text(settings, "utf-16", newline="\r\n")
    command = [
        program("pkenroll"),
        "run",
        "--config",
        tmp_path / "enroll.toml",
        "--metrics",
        f"127.0.0.1:{port}",
    ]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    for expected in ("a new certificate is live", "is not applied; renewing as before"):
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as service:
            try:
                assert any(expected in json.loads(line)["message"] for line in service.stderr)
                while (
                    b'healthy{name="default"} 1.0'
                    not in opener.open(f"http://127.0.0.1:{port}/metrics").read()
                ):
                    time.sleep(0.05)
            finally:
                service.send_signal(signal.SIGTERM)
            assert json.loads(service.stderr.readlines()[-1])["message"] == "stopped"
        assert service.returncode == 0
        (tmp_path / "invitation.json").unlink(missing_ok=True)
    assert document("status", "--state", tmp_path / "state")["certificates"][0]["identifiers"] == [
        "dns:m00042.plant.example"
    ]
    assert len(ca.certificates()) == 1


def test_a_misspelt_setting_gets_a_suggestion(tmp_path):
    (tmp_path / "enroll.toml").write_text('keytype = "p256"')
    message = pkenroll("enroll", "--config", tmp_path / "enroll.toml", status=2).stderr
    assert "enroll.toml: keytype is not a setting.\nDid you mean key_type?" in message


def test_renew_goes_on_past_a_certificate_that_it_cannot_read(agent, name):
    agent.enroll(name="a")
    agent.enroll(id=[f"b.{name}"])
    manifest = agent.state.live / "a/manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    (agent.store.link / "cert.pem").unlink()
    found = document("renew", "--state", agent.state.root, status=2)["certificates"]
    assert [(each["state"], each["issued"]) for each in found] == [("unreadable", False), ("valid", True)]


def test_sigterm_ends_a_hook_with_the_command(agent, ca, tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    hook = ["--deploy-hook", f"exec sleep 20 > {tmp_path}/pipe"]
    command = [program("pkenroll"), *enroll_arguments(tmp_path, ca, name), *hook]
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process,
        open(tmp_path / "pipe") as pipe,
    ):
        process.terminate()
        assert (process.wait(), pipe.read()) == (1, "")
        assert process.stderr.read().endswith("error: interrupted\n")
    assert agent.health().state == "not deployed"


def test_sigterm_does_not_wait_for_a_ca_that_says_nothing(tmp_path):
    """The request would time out after an hour."""
    script = "import agent.host.transport.https as h, pkenroll.cli.root as r\n"
    script += "h.TIMEOUT = h.MAX_EXCHANGE = 3600; r.main()"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"https://127.0.0.1:{silent.getsockname()[1]}/directory"
        (tmp_path / "enroll.toml").write_text(f'state = "state"\nca = "{url}"\nid = "a.example"')
        command = [sys.executable, "-c", script, "run", "--config", tmp_path / "enroll.toml"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as service, silent.accept()[0]:
            service.terminate()
            assert service.wait(60) == 0


def test_the_plain_output_of_ca_invite_is_an_invitation(ca, tmp_path, name):
    (tmp_path / "invitation").write_text(pkenroll("ca", "invite", "--dir", ca.folder, "--allow", name).stdout)
    options = ["--ca", ca.url, "--trust", ca.root, "--id", name, "--eab-key-file", tmp_path / "invitation"]
    assert document("enroll", "--state", tmp_path / "state", *options)["issued"]


def test_a_missing_extra_is_named_with_the_installer_of_this_environment(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "prometheus_client", None)
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr("pkenroll.cli.service.start_logs", lambda _: None)
    command = ["run", "--state", tmp_path, "--metrics", "127.0.0.1:0"]
    assert ": pip install '.[metrics]'" in command_here(*command, status=2).stderr
    (tmp_path / "pipx_metadata.json").touch()
    assert ": pipx runpip pkenroll install '.[metrics]'" in command_here(*command, status=2).stderr
