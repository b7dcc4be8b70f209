"""Certificates as other CAs issue them."""

from dataclasses import replace

import pytest

import authority
from agent.gateway.settings import read_settings
from agent.gateway.supervision.request import check_device_chain
from agent.host.chains.chain import ExtraName
from authority.pki.signing import Signer
from tests.support.link import SteppedClock

HOUR, DAY = 3600, 86400


def test_a_valid_certificate_stays_until_its_postdated_successor_starts(simulate, monkeypatch):
    clock, sign = SteppedClock(), Signer.sign_certificate
    simulation = simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "30d"')
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    valid = device.chain()
    monkeypatch.setattr(
        Signer, "sign_certificate", lambda s, t: sign(s, replace(t, not_before=clock.now() + 2 * HOUR))
    )
    clock.settle()
    clock.advance(25 * DAY)
    assert "the live one stays" in simulation.wait_for("warning", device)["detail"]
    clock.settle()
    assert device.chain() == valid
    clock.advance(2 * HOUR)
    simulation.wait_for("issued", count=2)
    assert (len(simulation.certificates()), simulation.events("failed")) == (2, [])


def test_a_name_that_the_ca_adds_is_accepted_only_below_the_devices_own_and_only_if_set(simulate):
    simulation = simulate(gateway_settings={"accept_name": "www.{name}"})
    settings = read_settings(simulation.gateway.config)
    invitation = authority.invite(simulation.ca.folder, ["dns:*.sim.example", "dns:www.pump.sim.example"])
    simulation.use_invitation(invitation.kid, invitation.key)
    added, other = (
        simulation.add_device(link="serial", identifiers=["dns:pump.sim.example", f"dns:{name}.sim.example"])
        for name in ("www.pump", "www")
    )
    simulation.wait_until_enrolled()
    own = [("dns", "pump.sim.example")]
    assert check_device_chain(added.chain(), own, settings) == added.chain()
    with pytest.raises(ExtraName, match=r"www\.sim\.example"):
        check_device_chain(other.chain(), own, settings)
    with pytest.raises(ExtraName, match="set accept_name"):
        check_device_chain(added.chain(), own, replace(settings, accept_names=[]))
