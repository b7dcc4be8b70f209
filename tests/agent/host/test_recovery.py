"""Whatever goes wrong once, a device that nobody visits goes on renewing, and loses nothing."""

import asyncio
import errno
import json
import os
import shutil
from pathlib import Path

import pytest

from agent.core.acme import flow
from agent.core.acme.replies import BadReply, Problem, ReplyLost, Response
from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host import enrollment, generate_key, keys, management, service
from agent.host.account import accounts
from agent.host.health import health
from agent.host.hooks import HookFailed
from agent.host.relayed import open_device
from agent.host.state.settings import Settings
from agent.host.state.store import CertificateStore
from hsm import HsmError
from hsm.software import SoftwareBackend, classical
from tests.support.agent import Clock, assert_pair_matches, invited, problem

DAY = 86400


@pytest.fixture
def timed(start_ca, tmp_path, name):
    """Makes an enrolled agent, whose CA is on the agent's clock."""

    def make(lifetime="30d"):
        clock = Clock()
        ca = start_ca(f'lifetime = "{lifetime}"', clock=clock.now)
        agent = invited(tmp_path / "state", ca, name, clock)
        agent.ca = ca
        agent.enroll()
        return agent

    return make


@pytest.fixture
def kept(agent, tmp_path):
    """An agent that is to keep the key in a file."""
    agent.options["key"] = str(tmp_path / "mine.pem")
    agent.spki = generate_key("p256", tmp_path / "mine.pem").spki
    return agent


def answer(wire, chosen, response):
    wire.before = lambda exchange: setattr(exchange, "response", response if chosen(exchange) else None)


def hold_first_order(wire, status=200):
    """The CA never finishes the next order that is finalized."""
    stuck = []

    def hold(exchange):
        document = exchange.document
        if "certificate" in document and (not stuck or document["finalize"] == stuck[0]):
            exchange.response.status = status if stuck else 200
            stuck.append(document["finalize"])
            exchange.response.body = json.dumps({**document, "status": "processing"}).encode()
            exchange.response.headers["retry-after"] = "3600"

    wire.after = hold


class Stop(BaseException):
    pass


def serve(agent, seconds, after_round=lambda: None):
    """The service, for so long on the agent's clock."""
    until = agent.clock.lead + seconds

    class Hurried:
        now = agent.clock.now

        async def sleep(self, pause):
            agent.clock.lead += pause
            if agent.clock.lead >= until:
                raise Stop

    with pytest.raises(Stop):
        asyncio.run(service.serve(agent.state, Hurried(), after_round))


@pytest.mark.parametrize("status", [200, 500])
def test_an_order_on_which_the_ca_is_stuck_is_left_when_it_expires(timed, wire, status):
    agent = timed()
    hold_first_order(wire, status)
    for _ in range(2):
        with pytest.raises(TryLater):
            agent.renew(force=True)
    assert len(wire.sent("newOrder")) == 2  # the enrollment's, and this one
    agent.clock.lead += 8 * DAY
    resumed, first = wire.log[-1].url, len(wire.log)
    assert agent.renew()
    assert resumed not in [exchange.url for exchange in wire.log[first:]]


def test_an_order_without_an_expiry_is_left_after_a_month(timed, wire):
    agent = timed()
    wire.rewrite("finalize", lambda order: order.update(expires=None, status="processing"))
    wire.before = lambda e: setattr(
        e, "response", problem(503, "serverInternal") if "/order/" in e.url else None
    )
    for days, orders in ((0, 2), (29, 2), (2, 3)):
        agent.clock.lead += days * DAY
        with pytest.raises(TryLater):
            agent.renew(force=True)
        assert len([e for e in wire.sent("newOrder") if e.response.status == 201]) == orders


@pytest.mark.parametrize("reply", [problem(403, "unauthorized"), Response(200, {}, b"<html>")])
def test_an_order_that_cannot_be_finalized_is_not_resumed(kept, wire, reply):
    answer(wire, lambda exchange: exchange.kind == "finalize", reply)
    with pytest.raises(EnrollError):
        kept.enroll()
    wire.before = None
    assert kept.renew(force=True)
    assert len(wire.sent("newOrder")) == 2


def test_an_order_with_a_dead_authorization_is_not_resumed(kept, wire):
    wire.rewrite("challenges", lambda authorization: authorization.update(status="expired"))
    with pytest.raises(EnrollError, match=r"the authorization for .* is expired"):
        kept.enroll()
    wire.after = None
    assert kept.renew(force=True)
    assert len(wire.sent("newOrder")) == 2


@pytest.mark.parametrize(
    "reply",
    [
        problem(404, "malformed"),
        Response(200, {}, b'{"status": "invalid"}'),
        Response(200, {}, b'{"status": "ready", "identifiers": []}'),
    ],
)
def test_an_order_that_is_forgotten_failed_or_changed_gives_way_at_once(agent, wire, reply):
    answer(wire, lambda exchange: exchange.kind == "proof", problem(500, "serverInternal"))
    with pytest.raises(TryLater):
        agent.enroll(proof="pk-01")
    url = wire.sent("newOrder")[0].response.headers["location"]
    answer(wire, lambda exchange: exchange.url == url, reply)
    assert agent.renew(force=True)
    assert len(wire.sent("newOrder")) == 2


def test_replies_that_keep_getting_lost_are_left_to_a_later_run(agent, wire):
    def lose(_):
        raise ReplyLost("lost")

    wire.after = lose
    with pytest.raises(ReplyLost):
        agent.enroll()
    assert len(wire.log) == 4


def test_a_captive_portal_does_not_cost_the_order_that_awaits_approval(agent, wire):
    def portal(_):
        raise EnrollError("cannot verify the TLS certificate")

    hold_first_order(wire)
    with pytest.raises(TryLater):
        agent.enroll()
    wire.before, wire.after = portal, None
    with pytest.raises(EnrollError, match="TLS"):
        agent.renew(force=True)
    wire.before = None
    assert agent.renew(force=True)
    assert len(wire.sent("newOrder")) == 1


def test_a_renewal_window_on_a_host_that_cannot_be_verified_does_not_stop_renewal(timed, wire):
    agent = timed()
    identifier = agent.store.live().certificate().identifier

    def unverified(exchange):
        if exchange.url.endswith(identifier):
            raise EnrollError("cannot verify the TLS certificate")

    wire.before = unverified
    agent.clock.lead += 22 * DAY
    assert agent.renew()


def test_a_certificate_that_arrives_expired_does_not_go_live(agent, wire):
    def late(exchange):
        if exchange.response.body.startswith(b"-----BEGIN"):
            exchange.response.headers["date"] = "Fri, 01 Jan 2100 00:00:00 GMT"

    agent.enroll()
    live, wire.after = agent.live_files(), late
    with pytest.raises(BadReply, match="already expired"):
        agent.renew(force=True)
    assert agent.live_files() == live


def test_an_alternate_chain_that_cannot_be_had_gives_way_to_the_default(agent, ca, wire, caplog):
    def offer(exchange):
        exchange.response.headers["link"] = f'<{ca.url}/gone>;rel="alternate"'

    wire.after = offer
    assert agent.enroll(preferred_root="Another Root")
    assert "its default chain is used" in caplog.text


def test_an_outage_does_not_cost_new_settings(timed, name):
    agent = timed()
    agent.clock.lead += 25 * DAY
    asyncio.run(enrollment.adopt(agent.wanted(id=[f"new.{name}"]), agent.clock))
    agent.ca.stop()
    with pytest.raises(TryLater):
        agent.renew()
    agent.ca.start()
    assert agent.renew(force=True)
    assert agent.health().identifiers == [f"dns:new.{name}"]


def test_new_settings_that_are_refused_give_way_when_the_certificate_is_due(timed, name):
    agent = timed()
    asyncio.run(enrollment.adopt(agent.wanted(id=["elsewhere.example"]), agent.clock))
    agent.clock.lead += 25 * DAY
    first = agent.health().serial
    serve(agent, 300)
    assert (agent.health().identifiers, agent.health().state) == ([f"dns:{name}"], "valid")
    assert agent.health().serial != first


@pytest.mark.parametrize("damage", [lambda live: (live / "manifest.json").write_text("{"), shutil.rmtree])
def test_falling_back_to_the_previous_pair_keeps_the_newest_settings(agent, name, tmp_path, damage):
    agent.enroll()
    agent.enroll(id=[f"new.{name}"])
    agent.enroll(id=[f"new.{name}"], deploy_hook=f"touch {tmp_path}/deployed")
    (tmp_path / "deployed").unlink()
    damage(agent.store.link.resolve())
    assert agent.renew()
    assert agent.health().identifiers == [f"dns:new.{name}"]
    assert (tmp_path / "deployed").exists()


@pytest.mark.parametrize("victim", ["cert.pem", "manifest.json"])
def test_a_kept_key_whose_file_is_gone_survives_damage_beside_it(kept, victim):
    kept.enroll()
    os.unlink(kept.options["key"])
    (kept.store.link / victim).write_bytes(b"")
    assert kept.renew()
    with keys.live_key(kept.store) as key:
        assert key.spki == kept.spki


@pytest.mark.parametrize("keep", [True, False])
def test_a_damaged_staged_key_is_replaced_at_once(kept, wire, keep):
    answer(wire, lambda exchange: exchange.kind == "proof", problem(500, "serverInternal"))
    with pytest.raises(TryLater):
        kept.enroll(**{} if keep else {"key": None})
    kept.store.next().key_file.write_bytes(bytes(200))
    wire.before = None
    assert kept.renew(force=True)
    with keys.live_key(kept.store) as key:
        assert (key.spki == kept.spki) == keep


def test_a_relayed_device_replaces_a_staged_key_that_opens_and_does_not_work(agent, name, monkeypatch):
    def foreign(*_):
        raise HsmError("this key was made by another TPM")

    async def orders():
        async with open_device(agent.store, Settings("", [f"dns:{name}"], "p256")) as device:
            first = await device.begin("pk-01")
            assert await device.begin("pk-01") == first
            with pytest.raises(HsmError):
                await device.prove(bytes(32))
            assert await device.begin("pk-01") != first

    monkeypatch.setattr(classical.ClassicalKey, "sign", foreign)
    asyncio.run(orders())


@pytest.mark.parametrize(
    "victim", ["certificates/default/1/cert.pem", "accounts/*/key.json", "*/*/status.json"]
)
def test_a_bad_block_is_damage_like_any_other(agent, monkeypatch, victim):
    agent.enroll()
    (bad,), read = [p for p in agent.state.root.glob(victim) if "live" not in p.parts], Path.read_bytes

    def failing(path):
        if path == bad:
            raise OSError(errno.EIO, "Input/output error", str(path))
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", failing)
    assert agent.renew(force=True)
    assert_pair_matches(agent.store.link)


def test_one_damaged_copy_of_an_account_key_does_not_stop_a_token_being_cleared(agent, monkeypatch):
    agent.enroll()
    swept = []
    monkeypatch.setattr(SoftwareBackend, "sweep", lambda _, keep: swept.append(keep), raising=False)
    record = json.loads(next(agent.state.accounts.glob("*/key.json")).read_text())["values"]["current"][
        "record"
    ]
    for copy in ("key.spare", "key.json"):
        next(agent.state.accounts.glob(f"*/{copy}")).write_text("{")
        keys.sweep(agent.state, ["any.pem"])
    assert [record.encode() in keep for keep in swept] == [True]  # with both damaged, nothing is destroyed


def cut_rollover(agent, wire, arrived):
    def cut(exchange):
        if b'"protected"' in (exchange.payload or b"")[:14]:
            raise ReplyLost("lost")

    async def roll_over():
        async with management.existing_account(agent.state, None, agent.clock) as connection:
            await connection.roll_over(None)

    agent.enroll()
    wire.before, wire.after = (None, cut) if arrived else (cut, None)
    with pytest.raises(ReplyLost):
        asyncio.run(roll_over())
    wire.before = wire.after = None


def test_a_next_account_key_that_never_took_effect_need_not_open(agent, wire):
    cut_rollover(agent, wire, arrived=False)
    notes = accounts.FileNotes(next(agent.state.accounts.glob("*/key.json")), spare=True)
    notes.set(next={"where": None, "record": "gone"})
    assert agent.renew(force=True)


def test_the_next_account_key_is_kept_while_the_ca_knows_neither(agent, wire):
    cut_rollover(agent, wire, arrived=True)
    answer(
        wire, lambda exchange: b"onlyReturn" in (exchange.payload or b""), problem(400, "accountDoesNotExist")
    )
    with pytest.raises(Problem):
        agent.renew(force=True)
    wire.before = None
    assert agent.renew(force=True)


def test_a_failing_hook_does_not_hide_how_long_the_ca_asked_to_be_left_alone(agent, wire):
    with pytest.raises(HookFailed):
        agent.enroll(deploy_hook="false")
    answer(
        wire, lambda exchange: exchange.kind == "newOrder", problem(429, "rateLimited", retry_after="9000")
    )
    with pytest.raises(TryLater, match="rateLimited"):
        agent.renew(force=True)
    assert service.seconds_to_wait(agent.store, agent.clock.now()) > 8000


def test_ten_minute_certificates_never_lapse_under_a_hook_that_always_fails(timed):
    agent, serials = timed("10m"), set()
    with pytest.raises(HookFailed):
        agent.enroll(deploy_hook="false")

    def check():
        certificate = agent.store.live().certificate()
        assert certificate.not_after > agent.clock.now()
        assert agent.health().failures < 45
        serials.add(certificate.serial)

    serve(agent, 900, check)
    assert 2 <= len(serials) <= 5


def test_a_back_off_does_not_outlast_a_clock_that_starts_from_the_same_time_at_every_boot(agent, wire):
    agent.enroll()
    answer(
        wire, lambda exchange: exchange.kind == "newOrder", problem(503, "serverInternal", retry_after="9000")
    )
    with pytest.raises(TryLater):
        agent.renew(force=True)
    wire.before = None
    serve(agent, 60)
    assert agent.health().state == "valid"


def test_a_surprise_is_recorded_and_backed_off_like_any_failure(agent, monkeypatch, caplog):
    async def surprise(*_):
        raise KeyError("x")

    asyncio.run(enrollment.adopt(agent.wanted(), agent.clock))
    monkeypatch.setattr(flow, "enroll", surprise)
    serve(agent, 600)
    assert 3 <= agent.health().failures <= 5
    assert agent.health().last_error == "an unexpected KeyError: 'x'"
    assert caplog.records[-1].exc_info


@pytest.mark.parametrize("victim", ["1/manifest.json", "status.json"])
def test_a_certificate_that_cannot_be_read_does_not_stop_the_others(agent, name, victim):
    agent.enroll(name="a")
    asyncio.run(enrollment.adopt(agent.wanted(id=[f"b.{name}"]), agent.clock))
    path = agent.state.certificates / "a" / victim
    path.write_text(path.read_text().replace('"format": 1', '"format": 2'))
    (agent.state.certificates / "README").write_text("not a certificate")
    serve(agent, 1300)
    assert agent.health().state == "valid"
    assert health(CertificateStore(agent.state, "a"), 0).state == "unreadable"


def test_root_does_not_write_where_the_service_could_not_read(agent, monkeypatch):
    agent.enroll()
    if os.geteuid() == 0:
        os.chown(agent.state.root / "lock", 4242, 4242)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    live = agent.live_files()
    with pytest.raises(ConfigError, match="Run this as that user"):
        agent.renew(force=True)
    assert agent.live_files() == live
