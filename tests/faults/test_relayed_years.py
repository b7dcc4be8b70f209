"""A relayed MicroPython board over years of simulated time."""

import base64
import json

import pytest
from cryptography import x509

from agent.core.acme.session import Session
from tests.support import pkenroll, program
from tests.support.link import SteppedClock, assert_leads_to, simulate

__all__ = ["simulate"]

DAY = 86400
YEAR = 365 * DAY


def validity(device):
    leaf = x509.load_der_x509_certificate(device.chain()[0])
    return leaf.not_valid_before_utc.timestamp(), leaf.not_valid_after_utc.timestamp()


def files(*folders):
    return {path: path.stat().st_size for folder in folders for path in folder.rglob("*") if path.is_file()}


def test_ten_years_of_30_day_certificates_through_outages_clock_jumps_and_six_months_off(simulate):
    program("micropython")
    clock = SteppedClock()
    simulation = simulate(ca_settings='lifetime = "30d"', clock=clock, ca_clock=clock.true)
    device = simulation.add_device("micropython", "serial")
    simulation.wait_until_enrolled()
    stored = files(device.flash, simulation.gateway.config.parent)

    def live(days, step=6):
        for _ in range(days // step):
            clock.settle()
            clock.advance(step * DAY)
        clock.settle()

    def assert_valid():
        clock.settle()
        begins, ends = validity(device)
        assert begins <= clock.true() < ends

    for year in range(10):
        clock.error = (-50 * YEAR, 20 * YEAR, 0)[year % 3]  # the gateway's own clock
        live(int(validity(device)[0] + 17 * DAY - clock.true()) // DAY, step=1)
        simulation.ca.stop()
        live(7, step=1)  # all through the renewal window
        assert simulation.events(device=device)[-1]["event"] == "failed"
        simulation.ca.start()
        live(1, step=1)
        assert validity(device)[0] > clock.true() - DAY
        if year == 4:
            device.power_off()
            simulation.gateway.stop()
            clock.advance(183 * DAY)
            device.power_on()
            simulation.gateway.start()
        while clock.lead < (year + 1) * YEAR:
            assert_valid()
            clock.advance(6 * DAY)
        assert_valid()

    assert 140 < len(simulation.events("issued")) < 10 * 365 / 18
    assert {event["reason"] for event in simulation.events("issued")[1:]} == {"renewal"}
    assert all(event["temporary"] for event in simulation.events("failed"))
    assert files(device.flash, simulation.gateway.config.parent) == stored
    secret, ciphertext = assert_leads_to(device.chain(), simulation.ca.root).public_key().encapsulate()
    assert device.decapsulate(ciphertext) == secret


@pytest.fixture
def enrolled(simulate):
    clock = SteppedClock()
    simulation = simulate(ca_settings='lifetime = "30d"', clock=clock, ca_clock=clock.true)
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    clock.settle()
    return simulation, clock, device


def test_a_revocation_moves_the_window_and_the_new_order_names_what_it_replaces(enrolled, monkeypatch):
    (simulation, clock, device), payloads, post = enrolled, [], Session.post
    monkeypatch.setattr(Session, "post", lambda s, *a: payloads.append(a[2]) or post(s, *a))
    old = x509.load_der_x509_certificate(device.chain()[0])
    clock.advance(DAY)
    simulation.wait_for("current")
    pkenroll(
        "ca",
        "revoke",
        "--dir",
        simulation.ca.folder,
        "--serial",
        simulation.events("issued")[0]["certificate_serial"],
    )
    clock.settle()
    clock.advance(DAY)
    assert simulation.wait_for("issued", count=2)["reason"] == "renewal"
    key_id, serial = (
        base64.urlsafe_b64decode(p + "==") for p in json.loads(payloads[0])["replaces"].split(".")
    )
    assert key_id == old.extensions.get_extension_for_class(x509.AuthorityKeyIdentifier).value.key_identifier
    assert int.from_bytes(serial) == old.serial_number


def test_a_certificate_from_a_ca_whose_clock_was_ahead_is_replaced_once_that_is_put_right(enrolled):
    simulation, clock, device = enrolled
    clock.advance(YEAR)
    simulation.wait_for("issued", count=2)
    clock.settle()
    clock.advance(-YEAR)
    device.power_on()
    simulation.wait_for("issued", count=3)
    begins, ends = validity(device)
    assert begins <= clock.true() < ends
