"""`pkenroll device`, with keys in files, in NSS and in swtpm."""

import grp
import json
import os
import stat

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from agent.gateway import fleet
from agent.host.keys import live_key
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore
from agent.simulator import Faults
from agent.simulator.cable import Cable
from pkenroll import encrypt
from tests.support import pkenroll
from tests.support.attestation import DEVICE, admit
from tests.support.link import Service, SteppedClock, wait_until

NAME = "dns:linux.sim.example"


class Bench:
    """A Linux device's state directory and credential, beside a simulated gateway."""

    def __init__(self, simulation, clock, folder):
        self.simulation, self.clock, self.folder, self.state = simulation, clock, folder, folder / "state"

    def start(self, link, *arguments, name=NAME):
        credential = self.folder / "credential.json"
        credential.unlink(missing_ok=True)
        fleet.write_credential(credential, *fleet.credential(self.simulation.gateway.secret, "linux", [name]))
        if link == "serial":
            cable = Cable(self.simulation.gateway.ports / "linux", Faults())
            self.simulation.gateway._background.start(cable.run())
        where = (
            os.ttyname(cable.device_end)
            if link == "serial"
            else f"tcp://127.0.0.1:{self.simulation.gateway.address[1]}"
        )
        options = ["--state", self.state, "--credential", credential, "--link", where]
        return Service(self.folder, "device", "device", *options, *arguments)

    def issued(self, count):
        event = self.simulation.wait_for("issued", count=count)
        certificate = x509.load_pem_x509_certificate((self.state / "live/default/cert.pem").read_bytes())
        assert certificate.serial_number == int(event["certificate_serial"], 16)
        return certificate

    def renew(self, count):
        self.clock.settle()
        self.clock.advance(70 * 86400)
        return self.issued(count)

    def status(self, status=0):
        return json.loads(pkenroll("status", "--state", self.state, "--json", status=status).stdout)[
            "certificates"
        ][0]

    def assert_decapsulates(self, certificate):
        secret, ciphertext = certificate.public_key().encapsulate()
        with live_key(CertificateStore(State(self.state), "default")) as key:
            assert key.decapsulate(ciphertext) == secret


@pytest.fixture
def bench(simulate, tmp_path):
    clock = SteppedClock()
    return Bench(simulate(clock=clock, ca_clock=clock.true), clock, tmp_path)


def test_a_file_key_gets_live_files_a_status_and_its_hook(bench, tmp_path):
    hook = f'echo "$PKENROLL_SERIAL" >> {tmp_path}/deployed'
    with bench.start("tcp", "--deploy-hook", hook) as device:
        first = bench.issued(1)
        wait_until(lambda: bench.state.joinpath("certificates/default/status.json").exists())
        report = bench.status()
        assert "only its gateway" in pkenroll("renew", "--state", bench.state, "--force").stdout
        second = bench.renew(2)
        wait_until(lambda: len((tmp_path / "deployed").read_text().split()) == 2)
        assert device.stop() == 0
    assert (report["state"], report["key_held"], report["identifiers"]) == ("valid", "file", [NAME])
    key_file = bench.state / "live/default/key.pem"
    assert load_pem_private_key(key_file.read_bytes(), None).public_key() == second.public_key()
    assert first.public_key() != second.public_key()
    assert stat.S_IMODE(key_file.stat().st_mode) == 0o600
    assert [int(each, 16) for each in (tmp_path / "deployed").read_text().split()] == [
        first.serial_number,
        second.serial_number,
    ]


def test_a_restart_keeps_the_pair_and_damage_or_new_settings_get_a_new_one(bench):
    with bench.start("tcp"):
        bench.issued(1)
    with bench.start("tcp"):
        bench.simulation.wait_for("current")
    (bench.state / "live/default/key.pem").write_text("damaged")
    with bench.start("tcp"):
        bench.issued(2)
    with bench.start("tcp", "--key-type", "ml-kem-768", "--deploy-hook", "false") as device:
        bench.assert_decapsulates(bench.issued(3))
        wait_until(lambda: "not deployed" in (bench.status(75)["last_error"] or ""))
        assert device.stop() == 0


def test_an_ml_kem_key_in_nss_enrolls_and_renews_over_a_pty(bench, nss):
    with bench.start("serial", "--key", nss.uri(), "--key-type", "ml-kem-768") as device:
        bench.issued(1)
        assert bench.status()["key_held"] == "token"
        bench.renew(2)
        objects = len(nss.objects())
        last = bench.renew(3)
        assert device.stop() == 0
    assert len(nss.objects()) == objects
    assert not [
        path for path in bench.state.rglob("*") if path.is_file() and b"PRIVATE KEY" in path.read_bytes()
    ]
    bench.assert_decapsulates(last)


@pytest.mark.parametrize(("key_type", "held"), [("p256", "tpm"), ("ml-kem-768", "sealed")])
def test_a_tpm_key_attests_enrolls_and_renews_over_tcp(bench, swtpm, key_type, held):
    ca = bench.simulation.ca
    admit(ca, swtpm)
    pkenroll(
        "attestation",
        "certify",
        "--state",
        bench.state,
        "--key",
        swtpm.uri,
        "--ca",
        ca.url,
        "--trust",
        ca.root,
    )
    handles = swtpm.handles()
    with bench.start("tcp", "--key", swtpm.uri, "--key-type", key_type, "--attest", name=DEVICE) as device:
        first = bench.issued(1)
        assert bench.status()["key_held"] == held
        assert bench.renew(2).public_key() != first.public_key()
        assert device.stop() == 0
    assert bench.simulation.events("issued")[1]["reason"] == "renewal"
    assert b"TSS2 PRIVATE KEY" in (bench.state / "live/default/key.tss.pem").read_bytes()
    assert swtpm.handles() == handles


def test_a_missing_port_is_waited_for_and_wrong_settings_are_explained(bench, tmp_path):
    with bench.start("tcp", "--link", tmp_path / "ttyGS0") as device:
        assert device.logged("no link")["message"] == "no link: No such file or directory"
        assert bench.status(1)["state"] == "not enrolled"
    common = ["device", "--state", bench.state, "--link", "tcp://127.0.0.1:1", "--credential"]
    for arguments, complaint in [
        ([tmp_path / "credential.json", "--attest"], "no attestation certificate"),
        ([tmp_path / "credential.json", "--link", "127.0.0.1:7443"], "tcp://HOST:PORT"),
        ([bench.simulation.gateway.config], "is not a device's credential"),
    ]:
        assert complaint in pkenroll(*common, *arguments, status=2).stderr


def test_two_keys_get_a_certificate_each_and_keep_them_when_their_order_changes(bench, tmp_path):
    def run(*key_types, until):
        options = [word for each in key_types for word in ("--key-type", each)]
        with bench.start("tcp", *options, "--group", grp.getgrgid(os.getgid()).gr_name):
            bench.simulation.wait_for(until, count=2)
        return {link.name: (link / "fullchain.pem").read_bytes() for link in (bench.state / "live").iterdir()}

    first = run("p256", "ml-kem-768", until="issued")
    assert sorted(first) == ["default", "default-kem"]
    assert stat.S_IMODE((bench.state / "live/default/key.pem").stat().st_mode) == 0o640
    assert run("ml-kem-768", "p256", until="current") == first
    (tmp_path / "message").write_bytes(
        encrypt(first["default-kem"], b"hello", trust=bench.simulation.ca.root)
    )
    assert pkenroll("decrypt", "--state", bench.state, "--in", tmp_path / "message").stdout == "hello"
