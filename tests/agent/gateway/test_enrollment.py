"""Devices enroll through the real gateway, with our CA and with Pebble."""

import socket

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from agent.simulator import SimulationError
from tests.support import program
from tests.support.link import LOST, SteppedClock, assert_leads_to, frame_in
from tests.support.pebble import web_server


@pytest.fixture(autouse=True)
def _micropython():
    program("micropython")


def assert_holds_the_key(device, certificate):
    public = certificate.public_key()
    if isinstance(public, ec.EllipticCurvePublicKey):
        raw = device.sign(b"reading")
        signature = utils.encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))
        public.verify(signature, b"reading", ec.ECDSA(hashes.SHA256()))
    else:
        secret, ciphertext = public.encapsulate()
        assert device.decapsulate(ciphertext) == secret


def steps(simulation, device):
    return " | ".join(event["detail"] for event in simulation.events("progress", device))


@pytest.mark.parametrize("link", ["serial", "tcp"])
@pytest.mark.parametrize("key_type", ["ml-kem-768", "p256"])
def test_the_compiled_bundle_attests_and_enrolls_in_a_picos_heap(simulate, key_type, link):
    simulation = simulate()
    device = simulation.add_device("micropython", link, key_type, serial="0042", heap=192 * 1024)
    simulation.wait_until_enrolled()
    certificate = assert_leads_to(device.chain(), simulation.ca.root)
    (name,) = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    assert (name.type_id.dotted_string, name.value) == ("1.3.6.1.5.5.7.8.3", b"\x30\x06\x0c\x040042")
    assert "device-attest-01: answered" in steps(simulation, device)
    assert [event["event"] for event in simulation.events(device=device)].count("connected") == 1
    assert_holds_the_key(device, certificate)


def test_a_board_renews_again_and_again_in_a_picos_heap(simulate):
    clock = SteppedClock()
    simulation = simulate(ca_settings='lifetime = "30d"', clock=clock, ca_clock=clock.true)
    device = simulation.add_device("micropython", "tcp", heap=192 * 1024)
    while len(simulation.events("issued")) < 5:
        assert len(simulation.events("failed")) < 4
        clock.settle()
        clock.advance(25 * 86400)
    clock.settle()
    assert_holds_the_key(device, assert_leads_to(device.chain(), simulation.ca.root))


def test_a_board_enrolls_unchanged_with_a_ca_that_speaks_only_pop_01(simulate):
    simulation = simulate(ca_settings='proofs = ["pop-01"]')
    device = simulation.add_device("micropython", "serial")
    simulation.wait_until_enrolled()
    assert "pop-01: proved possession" in steps(simulation, device)
    assert_holds_the_key(device, assert_leads_to(device.chain(), simulation.ca.root))


def test_an_ml_dsa_87_chain_fits_on_a_board_and_is_read_back_after_a_restart(simulate):
    simulation = simulate(ca_key_type="ml-dsa-87")
    device = simulation.add_device("micropython", "serial", "ml-kem-1024", heap=256 * 1024)
    simulation.wait_until_enrolled()
    assert sum(map(len, device.chain())) > 13_000
    device.power_on()
    simulation.wait_for("current", device)
    assert_holds_the_key(device, assert_leads_to(device.chain(), simulation.ca.root))


def test_against_pebble_a_board_falls_back_to_a_csr_and_a_kem_key_is_told_why_not(
    simulate, start_pebble, tmp_path
):
    pebble = start_pebble()
    (tmp_path / "issuing.pem").write_bytes(pebble.manage("roots/0"))
    settings = {
        "ca": pebble.url,
        "trust": pebble.root,
        "roots": tmp_path / "issuing.pem",
        "webroot": tmp_path,
    }
    simulation = simulate(
        gateway_settings=settings | {"eab_kid": None, "eab_key_file": None, "agree_tos": True}
    )
    with web_server(tmp_path, pebble.http_port):
        device = simulation.add_device("micropython", "serial", "p256", attest=False)
        simulation.wait_until_enrolled()
    assert "finalized the order with a CSR" in steps(simulation, device)
    assert_holds_the_key(device, assert_leads_to(device.chain(), tmp_path / "issuing.pem"))
    with pytest.raises(SimulationError, match="cannot certify an ML-KEM key"):
        simulation.wait_until_enrolled([simulation.add_device(link="serial", attest=False)])


@pytest.mark.parametrize("key_type", ["ed25519", "rsa2048", "ml-dsa-65", "slh-dsa-sha2-128f"])
def test_the_link_carries_the_key_types_of_a_linux_device(simulate, key_type):
    simulation = simulate()
    names = ["permanent-identifier:7", "dns:seven.sim.example"]
    device = simulation.add_device(link="serial", key_type=key_type, identifiers=names)
    assert simulation.wait_for("issued", device)["identifiers"] == tuple(names)
    assert_leads_to(device.chain(), simulation.ca.root)


def test_the_gateways_profile_is_in_every_order(simulate):
    profile = '[profiles.brief]\nlifetime = "2d"'
    simulation = simulate(ca_settings=profile, gateway_settings={"profile": "brief"})
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    certificate = assert_leads_to(device.chain(), simulation.ca.root)
    assert (
        round((certificate.not_valid_after_utc - certificate.not_valid_before_utc).total_seconds() / 86400)
        == 2
    )


def test_a_chain_that_does_not_lead_to_the_configured_roots_is_never_installed(simulate):
    simulation = simulate(gateway_settings={"roots": simulate().ca.root})
    device = simulation.add_device(link="serial")
    assert "not signed by a trusted root" in simulation.wait_for("failed", device)["detail"]
    assert device.chain() == []


def test_a_board_keeps_dialling_a_gateway_that_is_down_or_restarts(simulate):
    simulation = simulate()
    simulation.gateway.stop()
    device = simulation.add_device("micropython", "tcp", "p256")
    with socket.create_server(simulation.gateway.address) as listener, listener.accept()[0] as connection:
        assert frame_in(connection.recv(100))[0] == LOST  # it speaks first, in case it is not heard
    simulation.gateway.start()
    simulation.wait_until_enrolled()
    simulation.gateway.stop()
    simulation.gateway.start()
    simulation.wait_for("current", device)
