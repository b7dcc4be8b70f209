"""A valid pair is never replaced by one that cannot be used yet, and no CA's clock strands a device."""

import pytest

from agent.core.acme.replies import BadReply, NotYetValid
from agent.core.errors import TryLater
from agent.host.health import seconds_to_wait
from tests.support import pkenroll
from tests.support.agent import Clock, assert_pair_matches, invited, problem
from tests.support.certificates import Issuer, leaf_like, pem

HOUR, DAY = 3600, 86400
FIVE_YEARS = 5 * 365 * DAY


@pytest.fixture
def agent(start_ca, tmp_path, name):
    """Not yet enrolled. Its CA's clock is the agent's, plus `agent.clock.ca_lead`."""
    clock = Clock()
    ca = start_ca('lifetime = "30d"', clock=lambda: clock.now() + getattr(clock, "ca_lead", 0))
    agent = invited(tmp_path / "state", ca, name, clock)
    agent.ca = ca
    return agent


def postdate(agent, wire, name, seconds):
    issuer, start = Issuer("Another CA"), agent.clock.now() + seconds

    def after(exchange):
        if exchange.response.body.startswith(b"-----BEGIN"):
            leaf = leaf_like(exchange.response.body, issuer, [name], start=start)
            exchange.response.body = pem(leaf, issuer.certificate)

    wire.after = after
    return start


def wait_for_next_check(agent):
    wait = seconds_to_wait(agent.store, agent.clock.now())
    agent.clock.lead += wait
    return wait


@pytest.mark.parametrize("order_ends_first", [False, True])
def test_a_postdated_certificate_is_installed_when_it_starts(agent, wire, name, order_ends_first):
    agent.enroll()
    live, start = agent.live_files(), postdate(agent, wire, name, 2 * HOUR)
    if order_ends_first:
        postdating = wire.after
        wire.rewrite("finalize", lambda order: order.update(expires="2020-01-01T00:00:00Z"))
        expiring, wire.after = wire.after, lambda exchange: (expiring(exchange), postdating(exchange))
    for _ in range(2):
        with pytest.raises(NotYetValid, match="the live one stays"):
            agent.renew(force=True)
    assert (agent.live_files(), agent.health().state) == (live, "valid")
    assert not agent.renew()
    assert wait_for_next_check(agent) <= 2 * HOUR + 1
    assert agent.renew()
    assert agent.certificate().not_valid_before_utc.timestamp() == start
    assert_pair_matches(agent.store.link)
    assert len(wire.sent("newOrder")) == 2


def test_new_settings_outlast_the_wait_for_their_certificate_when_the_old_one_is_due(agent, wire, name):
    agent.enroll()
    agent.clock.lead += 25 * DAY
    postdate(agent, wire, f"new.{name}", 2 * HOUR)
    with pytest.raises(NotYetValid):
        agent.enroll(id=[f"new.{name}"])
    wait_for_next_check(agent)
    assert agent.renew()
    assert agent.health().identifiers == [f"dns:new.{name}"]


def test_a_few_seconds_are_sat_out(agent, wire, name):
    agent.enroll()
    start = postdate(agent, wire, name, 9)
    assert agent.renew(force=True)
    assert agent.clock.now() >= start


@pytest.mark.parametrize("has_expired", [False, True], ids=["first", "after expiry"])
def test_with_no_valid_pair_to_keep_a_postdated_certificate_is_installed(agent, wire, name, has_expired):
    if has_expired:
        agent.enroll()
        agent.clock.lead += 31 * DAY
    postdate(agent, wire, name, 2 * HOUR)
    assert agent.enroll()


@pytest.mark.parametrize("is_first", [False, True])
def test_a_certificate_that_starts_in_years_is_not_waited_for(agent, wire, name, is_first):
    if not is_first:
        agent.enroll()
    live = agent.live_files()
    postdate(agent, wire, name, FIVE_YEARS)
    with pytest.raises(BadReply, match="hours after the CA's present time"):
        agent.enroll(force=True)
    assert agent.live_files() == live
    wire.after = None
    assert wait_for_next_check(agent) <= 60
    assert agent.renew()
    assert agent.health().state == "valid"


def test_a_minute_of_a_ca_five_years_ahead_is_put_right_within_minutes(agent):
    agent.enroll()
    agent.clock.lead += DAY
    agent.clock.ca_lead = FIVE_YEARS
    assert agent.renew()
    assert agent.store.live().certificate().not_before > agent.clock.now() + FIVE_YEARS - DAY
    agent.clock.ca_lead = 0
    assert wait_for_next_check(agent) <= 120
    assert agent.renew()
    assert agent.store.live().certificate().not_before <= agent.clock.now()
    assert agent.health().state == "valid"


def test_a_device_whose_own_clock_is_behind_asks_ever_more_rarely_and_keeps_its_certificate(agent):
    agent.clock.ca_lead = FIVE_YEARS
    agent.enroll()
    waits = []
    for _ in range(12):
        waits.append(wait_for_next_check(agent))
        assert not agent.renew()
    assert waits[-1] >= HOUR


def test_a_certificate_revoked_in_its_first_hour_is_replaced_at_the_next_look_without_a_loop(agent):
    def revoke_and_look():
        pkenroll("ca", "revoke", "--dir", agent.ca.folder, "--serial", agent.health().serial)
        agent.clock.lead += 120
        return agent.enroll()

    agent.enroll()
    assert revoke_and_look()
    assert not revoke_and_look()
    agent.clock.lead += HOUR
    assert agent.enroll()


def test_an_early_renewal_that_took_two_runs_still_holds_the_next_one_off(agent, wire):
    def busy(exchange):
        exchange.response = problem(500, "serverInternal") if exchange.kind == "finalize" else None

    past = {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}
    agent.enroll()
    wire.rewrite("suggestedWindow", lambda info: info.update(suggestedWindow=past))
    wire.before = busy
    with pytest.raises(TryLater):
        agent.enroll()
    wire.before = None
    assert agent.enroll()
    assert not agent.enroll()
