"""Lost replies, busy CAs and orders that take hours."""

import json

import pytest

from agent.core.acme.replies import ReplyLost
from agent.core.errors import EnrollError, TryLater
from tests.support.agent import Agent, invited, problem

REQUESTS = 9  # directory, nonce, account, order, authorization, proof, order, finalize, certificate


def test_an_enrollment_takes_nine_requests(agent, wire):
    agent.enroll(key_type="ml-kem-768")
    assert len(wire.log) == REQUESTS


@pytest.mark.parametrize("lost", range(1, REQUESTS + 1))
def test_any_one_reply_may_be_lost_and_nothing_is_done_twice(ca, wire, tmp_path, name, lost):
    invitation = ca.invite(f"dns:{name}", uses=1)
    agent = Agent(tmp_path, ca, id=[name], invitation=(invitation.kid, invitation.key), key_type="ml-kem-768")
    issued = len(ca.certificates())

    def lose(_):
        if len(wire.log) == lost:
            raise ReplyLost("lost")

    wire.after = lose
    assert agent.enroll()
    assert len(wire.sent("proof")) == len(wire.sent("finalize")) == len(ca.certificates()) - issued == 1


def test_an_account_whose_reply_was_lost_is_found_by_a_later_run(ca, wire, tmp_path, name):
    invitation = ca.invite(f"dns:{name}", uses=1)
    agent = Agent(tmp_path, ca, id=[name], invitation=(invitation.kid, invitation.key))

    def die(exchange):
        if b"externalAccountBinding" in (exchange.payload or b""):
            raise TryLater("gone")

    wire.after = die
    with pytest.raises(TryLater):
        agent.enroll()
    assert agent.renew(force=True)
    assert [e.payload for e in wire.log].count(b'{"onlyReturnExisting":true}') == 1


def test_a_bad_nonce_is_retried_a_bounded_number_of_times(agent, wire):
    def refuse(exchange):
        if exchange.method == "POST":
            exchange.response = problem(400, "badNonce", replay_nonce=f"nonce{len(wire.log)}")

    wire.before = refuse
    with pytest.raises(TryLater, match="badNonce"):
        agent.enroll()
    assert [exchange.method for exchange in wire.log] == ["GET", "HEAD", *["POST"] * 21]


def test_an_order_awaiting_approval_keeps_its_key_and_is_resumed(agent, wire):
    def hold(exchange):
        if "certificate" in exchange.document:
            exchange.response.body = json.dumps({**exchange.document, "status": "processing"}).encode()
            exchange.response.headers["retry-after"] = "7200"

    wire.after = hold
    with pytest.raises(TryLater, match="still processing"):
        agent.enroll(key_type="ml-kem-768")
    wire.after, requests = None, len(wire.log)
    agent.clock.lead += 7100
    assert not agent.renew()
    assert len(wire.log) == requests
    agent.clock.lead += 200
    assert agent.renew()
    assert len(wire.sent("newOrder")) == len(wire.sent("proof")) == len(wire.sent("finalize")) == 1


def test_polling_waits_as_long_as_the_ca_asks(agent, wire):
    def hold(exchange):
        if exchange.kind == "finalize":
            exchange.response.body = json.dumps({**exchange.document, "status": "processing"}).encode()
            exchange.response.headers["retry-after"] = "17"

    wire.after = hold
    assert agent.enroll()
    assert agent.clock.slept == [17]


@pytest.mark.parametrize(("status", "kind"), [(429, "rateLimited"), (503, "serverInternal")])
def test_a_short_wait_is_sat_out_and_a_long_one_is_left_to_a_later_run(agent, wire, status, kind):
    waits = ["2", "3600"]

    def busy(exchange):
        if exchange.kind == "newOrder":
            exchange.response = problem(status, kind, retry_after=waits.pop(0))

    wire.before = busy
    with pytest.raises(TryLater, match=kind) as later:
        agent.enroll()
    assert (agent.clock.slept, later.value.retry_after) == ([2], 3600)


def test_an_order_survives_a_restart_of_the_ca(start_ca, wire, tmp_path, name):
    ca = start_ca()
    agent = invited(tmp_path, ca, name, key_type="ml-kem-768")
    wire.before = lambda exchange: exchange.kind == "proof" and ca.stop()
    with pytest.raises(TryLater, match=r"cannot reach 127\.0\.0\.1"):
        agent.enroll()
    wire.before = None
    ca.start()
    assert agent.renew(force=True)
    assert len(wire.sent("newOrder")) == 1


def test_an_account_that_the_ca_has_forgotten_is_made_again(agent, wire):
    agent.enroll()
    answers = [problem(400, "accountDoesNotExist")] * 2  # with `replaces`, and without
    wire.before = lambda e: setattr(
        e, "response", answers.pop() if answers and e.kind == "newOrder" else None
    )
    assert agent.renew(force=True)
    assert b'{"onlyReturnExisting":true}' in [exchange.payload for exchange in wire.log]


@pytest.mark.parametrize(
    "body", [b"<html>", b"[]", b"[" * 100_000, b'{"status": 1, "identifiers": 2}'], ids=len
)
def test_a_reply_that_is_not_an_order_is_a_clear_error(agent, wire, body):
    wire.after = lambda exchange: exchange.kind == "newOrder" and setattr(exchange.response, "body", body)
    with pytest.raises(EnrollError, match="CA"):
        agent.enroll(proof="pk-01")
