"""Renewal, hooks, revocation and the account, against our CA on a clock that the test moves."""

import asyncio
import json
import os
import shutil
import socket
import ssl
import threading
import time

import pytest

from agent.core.acme.replies import ReplyLost
from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host import management
from agent.host.hooks import HookFailed
from tests.support import pkenroll
from tests.support.agent import Clock, assert_pair_matches, invited, with_account

DAY = 86400


@pytest.fixture
def world(start_ca, tmp_path, name):
    """An enrolled agent, and a CA of 30-day certificates on the agent's clock."""
    clock = Clock()
    ca = start_ca('lifetime = "30d"', clock=clock.now)
    agent = invited(tmp_path / "state", ca, name, clock)
    agent.enroll()
    agent.ca = ca
    return agent


def revoke(agent, reason="unspecified", by_key=False):
    asyncio.run(management.revoke(agent.store, reason, by_key, agent.clock))


def test_nothing_is_sent_until_the_next_check(world, wire):
    assert not world.renew()
    assert wire.log == []


def test_renewal_happens_in_the_cas_window_and_names_what_it_replaces(world, wire):
    first = world.store.live().certificate().identifier
    world.clock.lead += 17 * DAY
    assert not world.renew()
    (asked,) = [exchange for exchange in wire.log if exchange.url.endswith(first)]
    window = asked.document["suggestedWindow"]
    assert window["start"] <= world.health().next_renewal <= window["end"]
    world.clock.lead += 5 * DAY
    assert world.renew()
    assert json.loads(wire.sent("newOrder")[0].payload)["replaces"] == first


def test_a_certificate_that_the_operator_revokes_is_replaced_early(world):
    pkenroll("ca", "revoke", "--dir", world.ca.folder, "--serial", world.health().serial)
    world.clock.lead += DAY
    assert world.renew()


@pytest.mark.parametrize(
    "damage",
    [
        {"suggestedWindow": 3},
        {"suggestedWindow": {"start": "2030-01-01T00:00:00Z", "end": "2020-01-01T00:00:00Z"}},
    ],
)
def test_a_window_that_makes_no_sense_is_ignored(world, wire, damage):
    wire.rewrite("suggestedWindow", lambda document: document.update(damage))
    world.clock.lead += 17 * DAY
    assert not world.renew()
    world.clock.lead += 5 * DAY
    assert world.renew()


def test_an_expired_certificate_is_renewed_without_asking_for_its_window(world, wire):
    first = world.store.live().certificate().identifier
    world.clock.lead += 200 * DAY
    assert world.health().state == "expired"
    assert world.renew()
    assert not any(exchange.url.endswith(first) for exchange in wire.log)


def test_failures_back_off(world):
    world.ca.stop()
    world.clock.lead += 22 * DAY
    tries = []
    for minute in range(12 * 60):
        try:
            world.renew()
        except TryLater:
            tries.append(minute)
        world.clock.lead += 60
    assert 8 <= len(tries) <= 13
    assert tries[1] <= 2
    assert (world.health().state, world.health().failures) == ("failing", len(tries))


def test_a_clock_that_jumps_ahead_causes_no_new_key(ca, tmp_path, name):
    agent = invited(tmp_path, ca, name)
    agent.enroll()
    live = agent.live_files()
    agent.clock.lead = 3650 * DAY
    assert not agent.renew()
    assert (agent.live_files(), agent.health().state) == (live, "valid")


def test_a_clock_at_1970_is_a_state_and_nothing_is_touched(world):
    live = world.live_files()
    world.ca.stop()
    world.clock.lead = -time.time() + 60
    assert world.health().state == "time unknown"
    with pytest.raises(TryLater, match="time unknown: the clock says 1970"):
        world.renew()
    assert world.live_files() == live


def test_a_hook_gets_its_values_in_the_environment_and_no_secret(agent, tmp_path, name, monkeypatch):
    monkeypatch.setenv("PKENROLL_EAB_KEY", "secret")
    agent.enroll(deploy_hook=f'env > {tmp_path}/env; cp "$PKENROLL_FULLCHAIN" "$PKENROLL_KEY" {tmp_path}')
    lines = (tmp_path / "env").read_text().splitlines()
    assert {f"PKENROLL_IDENTIFIERS=dns:{name}", "PKENROLL_NAME=default"} <= set(lines)
    assert "PKENROLL_EAB_KEY=secret" not in lines
    assert (tmp_path / "key.pem").read_bytes() == agent.live_files()["key.pem"]


def test_a_serial_number_stays_text_in_a_hook(ca, agent, tmp_path):
    hostile = "permanent-identifier:$(touch pwned); `touch pwned` \"'"
    invitation = ca.invite("permanent-identifier:*")
    hook = f'cd {tmp_path}; printf %s "$PKENROLL_IDENTIFIERS" > seen'
    agent.enroll(id=[hostile], invitation=(invitation.kid, invitation.key), deploy_hook=hook)
    assert (tmp_path / "seen").read_text() == hostile
    assert not (tmp_path / "pwned").exists()


def test_a_failed_hook_is_retried_without_a_new_certificate(agent, wire, tmp_path):
    with pytest.raises(HookFailed, match="issued, not deployed"):
        agent.enroll(deploy_hook=f"echo >> {tmp_path}/runs; test -e {tmp_path}/fixed")
    assert agent.health().state == "not deployed"
    (tmp_path / "fixed").touch()
    for _ in range(2):
        assert not agent.renew()
    assert (agent.health().state, agent.health().last_error) == ("valid", None)
    assert ((tmp_path / "runs").read_text(), len(wire.sent("newOrder"))) == ("\n\n", 1)


def test_a_hook_that_hangs_is_stopped_with_its_children(agent, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    with pytest.raises(HookFailed, match="stopped after 1 s"):
        agent.enroll(deploy_hook=f"sleep 1000 > {tmp_path}/pipe & wait", hook_timeout="1s")
    os.set_blocking(reader, True)
    assert os.read(reader, 1) == b""  # the end of the pipe: its writer is gone
    os.close(reader)


@pytest.mark.parametrize(
    ("key_type", "by_key"),
    [("ml-kem-768", False), ("p256", True), ("ed25519", True), ("rsa2048", True), ("ml-dsa-44", True)],
)
def test_a_revoked_certificate_is_not_renewed_until_asked(world, key_type, by_key):
    world.enroll(key_type=key_type)
    revoke(world, "superseded", by_key)
    revoke(world, "superseded", by_key)
    assert sum(row["status"] == "revoked" for row in world.ca.certificates()) == 1
    world.clock.lead += 25 * DAY
    assert (world.renew(), world.health().state) == (False, "revoked")
    assert world.enroll(key_type=key_type)
    assert world.health().state == "valid"


def test_a_kem_key_cannot_sign_its_revocation(agent):
    agent.enroll(key_type="ml-kem-768")
    with pytest.raises(ConfigError, match="ML-KEM key cannot sign"):
        revoke(agent, by_key=True)


@pytest.mark.parametrize("arrived", [True, False])
def test_a_rollover_that_is_cut_short_leaves_a_working_account(agent, wire, arrived):
    def cut(exchange):
        if b'"protected"' in (exchange.payload or b"")[:14]:
            raise ReplyLost("lost")

    agent.enroll()
    wire.before, wire.after = (None, cut) if arrived else (cut, None)
    with pytest.raises(ReplyLost):
        with_account(agent, lambda connection: connection.roll_over(None))
    assert agent.renew(force=True)


def test_a_lost_account_key_is_reported_and_the_name_needs_releasing(agent, ca, name, caplog):
    agent.enroll()
    next(agent.state.accounts.glob("*/key.json")).write_text("{")
    assert agent.renew(force=True)  # from the spare copy
    for path in agent.state.accounts.glob("*/key.*"):
        path.unlink()
    with pytest.raises(EnrollError, match="another account"):
        agent.renew(force=True)
    assert "the account key is lost" in caplog.text
    pkenroll("ca", "release", "--dir", ca.folder, name)
    assert agent.renew(force=True)


@pytest.mark.parametrize("victim", ["key.pem", "cert.pem", "manifest.json"])
def test_a_damaged_pair_gives_way_to_the_previous_one_even_offline(world, caplog, victim):
    previous = world.live_files()
    world.renew(force=True)
    (world.store.link / victim).write_bytes(b"\0" * 100)
    assert world.health().state == "damaged"
    world.ca.stop()
    with pytest.raises(TryLater):
        world.renew()
    assert world.live_files() == previous
    assert "so the last sound pair is live" in caplog.text
    world.ca.start()
    assert world.renew(force=True)
    assert_pair_matches(world.store.link)


@pytest.mark.parametrize("victim", ["key.pem", "manifest.json"])
def test_the_only_pair_being_damaged_is_said_and_mended(agent, caplog, victim):
    agent.enroll()
    (agent.store.link / victim).unlink()
    assert agent.renew()
    assert "no earlier pair is sound" in caplog.text
    assert_pair_matches(agent.store.link)


def test_a_state_copied_without_its_links_works(agent, ca, tmp_path, name):
    agent.enroll()
    shutil.copytree(agent.state.root, tmp_path / "copy")
    copy = invited(tmp_path / "copy", ca, name)
    assert not copy.renew()
    assert (copy.live_files(), copy.health().state) == (agent.live_files(), "valid")


def test_state_from_a_later_release_is_left_alone(agent):
    agent.enroll()
    manifest = agent.store.link / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    live = agent.live_files()
    with pytest.raises(ConfigError, match="format 2, from a later pkenroll"):
        agent.renew(force=True)
    assert agent.live_files() == live


def handshake(server, client, root, server_name):
    """Mutual TLS with the live files. Returns the client's name as the server saw it."""
    contexts = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    for context, agent in zip(contexts, (server, client), strict=True):
        context.verify_mode, context.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_STRICT
        context.load_verify_locations(root)
        context.load_cert_chain(agent.store.link / "fullchain.pem", agent.store.link / "key.pem")
    ends, connected = socket.socketpair(), []
    dial = threading.Thread(
        target=lambda: connected.append(contexts[1].wrap_socket(ends[1], server_hostname=server_name))
    )
    dial.start()
    with contexts[0].wrap_socket(ends[0], server_side=True) as accepted:
        dial.join()
        connected[0].close()
        return accepted.getpeercert()["subjectAltName"]


def test_two_devices_complete_mutual_tls_before_and_after_renewal(agent, ca, tmp_path, name):
    client = invited(tmp_path / "client", ca, f"client-{name}")
    for _ in range(2):
        assert agent.enroll(force=True)
        assert client.enroll(force=True)
        assert handshake(agent, client, ca.root, name) == (("DNS", f"client-{name}"),)
