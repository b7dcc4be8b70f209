"""Keys and certificates that are revoked, and devices that order without end."""

import pytest

from agent.core.acme import flow
from agent.core.acme.replies import Problem
from agent.gateway.transport.channel import Timing
from tests.support.link import LAST, SteppedClock, assert_leads_to, frame_in, wait_until

DAY = 86400


@pytest.fixture
def clock():
    return SteppedClock()


def with_compromised_staged_key(simulation):
    """Its certificate was issued, could not be installed, and was then revoked."""

    def fail(record, chain):
        raise OSError(5, "Input/output error")

    device = simulation.add_device(link="serial", key_type="p256", attest=False, powered=False)
    device.device.commit = fail
    device.power_on()
    simulation.wait_for("failed")
    del device.device.commit
    simulation.revoke(reason="keyCompromise")
    return device, device.device.staged()


@pytest.mark.parametrize("proof", ["pk-01", "pop-01", "csr"])
def test_a_device_whose_staged_key_is_compromised_makes_a_new_one(simulate, clock, proof):
    ca_settings = 'proofs = ["pop-01"]' if proof == "pop-01" else ""
    simulation = simulate(clock=clock, ca_settings=ca_settings, gateway_settings={"proof": proof})
    device, compromised = with_compromised_staged_key(simulation)
    simulation.restart_gateway()
    simulation.wait_for("issued")
    assert device.device._live[0] != compromised
    assert_leads_to(device.chain(), simulation.ca.root)
    assert "compromised" in simulation.wait_for("warning", device)["detail"]
    assert len(simulation.events("failed")) == 1


def test_a_resumed_order_does_not_leave_the_device_with_the_revoked_certificate(simulate, clock):
    simulation = simulate(clock=clock)
    device, compromised = with_compromised_staged_key(simulation)
    clock.settle()
    clock.advance(60)
    simulation.wait_for("issued")
    clock.settle()
    assert device.device._live[0] != compromised


@pytest.mark.parametrize("proof", ["pk-01", "csr"])
def test_a_device_that_ignores_the_request_for_a_new_key_is_explained(simulate, clock, proof):
    async def ignore():
        """As release 0.1.0 does."""

    simulation = simulate(clock=clock, gateway_settings={"proof": proof})
    device, _ = with_compromised_staged_key(simulation)
    device.device.holder.replace_key = ignore
    simulation.restart_gateway()
    assert "Flash or upgrade it" in simulation.wait_for("failed", count=2)["detail"]


def test_a_ca_that_refuses_every_key_costs_the_device_only_one_more(simulate, clock, monkeypatch):
    async def refuse(account, holder, *_):
        await holder.begin("pk-01")
        raise Problem("the CA refused the order", {"type": "urn:ietf:params:acme:error:badPublicKey"})

    monkeypatch.setattr(flow, "enroll", refuse)
    simulation, staged = simulate(clock=clock), []
    device = simulation.add_device(link="serial", powered=False)
    stage = device.device.stage
    device.device.stage = lambda record: staged.append(record) or stage(record)
    device.power_on()
    for count in range(1, 4):
        simulation.wait_for("failed", count=count)
        clock.settle()
        clock.advance(DAY)
    assert len(staged) == 2


def test_a_device_that_keeps_no_key_and_drops_the_link_at_install_is_limited(simulate, clock):
    simulation = simulate(clock=clock, timing=Timing(poll=0.05, scan=0.05))
    device, polls = simulation.add_device(link="serial", powered=False), []

    def drop_at_install(text):
        if b"#>" in text and b"install" in frame_in(text)[2]:
            device.reset()
            return b""
        if frame_in(text)[0] == LAST and b"status" in frame_in(text)[2]:
            polls.append(text)
        return text

    device.device.stage = lambda record: None
    device.cable.tap = drop_at_install
    device.power_on()
    for count in (5, 6):
        assert f"{count} orders in a row" in simulation.wait_for("warning", device, count - 4)["detail"]
        seen = len(polls)
        wait_until(lambda seen=seen: len(polls) > seen + 3)
        assert len(simulation.certificates()) == count
        clock.advance(60)


def test_a_certificate_revoked_in_its_first_hour_is_replaced_at_once_but_not_in_a_loop(simulate, clock):
    simulation = simulate(clock=clock, ca_clock=clock.true)
    device = simulation.add_device(link="serial")
    for count, outcome in ((1, "issued"), (2, "current")):
        simulation.revoke(simulation.wait_for("issued", count=count))
        clock.settle()
        device.power_on()
        simulation.wait_for(outcome, count=3 - count)
    clock.settle()
    assert len(simulation.events("issued")) == 2
    clock.advance(3600)
    assert simulation.wait_for("issued", count=3)["reason"] == "renewal"
