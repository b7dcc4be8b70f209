"""A gateway whose account the CA has lost, or that is given a later invitation."""

import re
import shutil

import pytest

import authority
from agent.core.acme import flow, invitations
from tests.support import pkenroll
from tests.support.link import SteppedClock

DAY = 86400
OTHER = "dns:pump.other.example"


@pytest.fixture
def clock():
    return SteppedClock()


@pytest.fixture
def simulation(simulate, clock):
    return simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "30d"')


def invite(simulation, pattern, **limits):
    invitation = authority.invite(simulation.ca.folder, [pattern], **limits)
    simulation.use_invitation(invitation.kid, invitation.key)


def account_keys(simulation):
    return sorted(simulation.gateway.config.parent.glob("account*"))


def enroll(simulation, count):
    devices = [simulation.add_device(link="serial", attest=False) for _ in range(count)]
    simulation.wait_until_enrolled(devices)
    return devices


def renew_all(simulation, clock, count):
    before = len(simulation.events("issued"))
    clock.settle(count)
    clock.advance(25 * DAY)
    simulation.wait_for("issued", count=before + count)


class Backup:
    def __init__(self, simulation):
        self.ca, self.copy = simulation.ca, simulation.folder / "backup"
        self._while_stopped(self.ca.folder, self.copy)

    def restore(self):
        self._while_stopped(self.copy, self.ca.folder)

    def _while_stopped(self, source, target):
        self.ca.close()
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(source, target, symlinks=True)
        self.ca.start()


def test_a_fleet_renews_after_the_ca_is_restored_from_before_the_gateways_account(simulation, clock):
    invite(simulation, "dns:*.sim.example", uses=1)
    backup = Backup(simulation)
    enroll(simulation, 6)
    backup.restore()
    renew_all(simulation, clock, 6)
    assert [event for event in simulation.events("failed") if not event["temporary"]] == []
    assert len(account_keys(simulation)) == 1


def test_a_backup_from_before_the_invitation_is_explained_and_a_new_invitation_mends_it(simulation, clock):
    backup = Backup(simulation)
    invite(simulation, "dns:*.sim.example")
    enroll(simulation, 1)
    backup.restore()
    clock.settle()
    clock.advance(25 * DAY)
    detail = simulation.wait_for("failed")["detail"]
    assert "invitation is unknown" in detail
    assert "Put a new invitation in eab_key_file" in detail
    invite(simulation, "dns:*.sim.example")
    assert simulation.wait_for("issued", count=2)["reason"] == "renewal"
    assert len(account_keys(simulation)) == 1


def test_a_later_invitation_adds_names_and_costs_none_even_after_it_leaves_the_settings(simulation, clock):
    enroll(simulation, 1)
    others = [simulation.add_device(link="serial", identifiers=[f"dns:{n}.other.example"]) for n in range(3)]
    simulation.wait_for("failed", count=3)
    assert len(account_keys(simulation)) == 1  # the invitation in the settings is the account's own
    simulation.restart_gateway()
    simulation.wait_for("failed", count=6)
    assert len(account_keys(simulation)) == 1

    invite(simulation, "dns:*.other.example", uses=1)
    simulation.wait_for("issued", count=4)
    assert all(device.chain() for device in others)
    assert [key.stat().st_mode & 0o777 for key in account_keys(simulation)] == [0o600, 0o600]
    simulation.use_invitation(simulation.ca.invitation.kid, simulation.ca.invitation.key)
    renew_all(simulation, clock, 4)
    assert len(simulation.events("failed")) == 6


def test_a_ca_that_does_not_show_invitations_gets_no_more_orders_with_each_denial(
    simulation, clock, monkeypatch
):
    enroll(simulation, 1)
    invite(simulation, "dns:*.other.example")
    simulation.wait_until_enrolled([simulation.add_device(link="serial", identifiers=[OTHER])])
    tried, real = [], flow.enroll
    monkeypatch.setattr(invitations, "invitation_of", lambda _: None)
    monkeypatch.setattr(flow, "enroll", lambda account, *rest: tried.append(account) or real(account, *rest))
    simulation.restart_gateway()
    simulation.add_device(link="serial", identifiers=["dns:pump.denied.example"])
    simulation.wait_for("failed")
    clock.settle(3)
    clock.advance(120)
    simulation.wait_for("failed", count=2)
    assert len(set(tried)) == len(account_keys(simulation)) == 2


def test_an_invitation_that_the_ca_refuses_is_reported_and_harms_no_other_device(simulation, clock):
    enroll(simulation, 1)
    simulation.use_invitation("A" * 22, simulation.ca.invitation.key)
    simulation.add_device(link="serial", identifiers=[OTHER])
    detail = simulation.wait_for("failed")["detail"]
    assert "rejectedIdentifier" in detail
    assert "invitation is unknown" in detail
    clock.settle(2)
    clock.advance(25 * DAY)
    assert simulation.wait_for("issued", count=2)["reason"] == "renewal"


@pytest.mark.slow
def test_a_gateway_that_lost_its_key_and_made_a_fresh_account_recovers_its_whole_fleet(simulation, clock):
    first, *_ = enroll(simulation, 3)
    account_keys(simulation)[0].unlink()
    simulation.restart_gateway()
    enroll(simulation, 1)  # under the fresh account
    clock.settle(4)
    clock.advance(25 * DAY)
    assert "ca invite --recover" in simulation.wait_for("failed", count=3)["detail"]
    simulation.wait_for("issued", count=5)

    name = f"dns:{first.serial}.sim.example"
    made = pkenroll("ca", "invite", "--dir", simulation.ca.folder, "--recover", name, "--json").stdout
    config = simulation.gateway.config
    config.write_text(re.sub("eab_kid = .*", "", config.read_text()))
    (config.parent / "invitation.key").write_text(made)
    simulation.restart_gateway()
    simulation.wait_for("issued", count=8)
    simulation.restart_gateway()
    renew_all(simulation, clock, 4)
    assert len(simulation.events("failed")) == 3
