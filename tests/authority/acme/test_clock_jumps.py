"""The CA's clock is wrong for a while."""

import datetime
import time
from types import SimpleNamespace

import pytest

from authority.acme import nonces
from authority.admin import listing, operations, prune
from authority.pki.identifiers import parse_id
from authority.server import serve
from authority.storage import schema
from tests.support.ca import Ca
from tests.support.ca_client import Key, certificate_id, member, until
from tests.support.ca_peers import Device

FIVE_YEARS = 5 * 365 * 86400


@pytest.fixture(autouse=True)
def quick_housekeeping(monkeypatch):
    monkeypatch.setattr(serve, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(serve, "SWEEP_SECONDS", 0.02)


def jumps(caplog):
    return [round(each.fields["seconds"], -4) for each in caplog.records if each.message == "clock_jumped"]


def test_each_jump_is_logged_once_and_the_ca_goes_on_serving(start_ca, clock, name, caplog):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    for change in (FIVE_YEARS, 0, -FIVE_YEARS):
        clock.now += change
        assert client.enroll(name)
    assert jumps(caplog) == [FIVE_YEARS, -FIVE_YEARS]


@pytest.mark.parametrize(
    ("change", "logged"), [(-10_000, [-10_000]), (FIVE_YEARS, [FIVE_YEARS]), (86400, [])]
)
def test_a_jump_while_the_ca_was_stopped_is_logged(start_ca, clock, name, caplog, change, logged):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    ca.stop()
    clock.now += change
    ca.start()
    assert jumps(caplog) == logged
    assert client.enroll(name)


@pytest.mark.parametrize("is_revoked", [False, True])
def test_a_certificate_from_the_future_is_due_at_once(start_ca, clock, name, is_revoked):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    sound = client.enroll(name)
    clock.now += FIVE_YEARS
    early = client.enroll(name, replaces=certificate_id(sound))
    clock.now -= FIVE_YEARS
    if is_revoked:
        client.revoke(early)
    window = client.http("GET", f"{client.directory['renewalInfo']}/{certificate_id(early)}").json
    assert datetime.datetime.fromisoformat(window["suggestedWindow"]["end"]).timestamp() < clock.now
    with ca.open() as opened:
        assert (
            bytes.fromhex(listing.current_certificate(opened, parse_id(name)).description["serial"]) in sound
        )
    # A device that kept the sound one replaces that; one that took the other replaces the other.
    for held in (sound, early):
        assert client.enroll(name, replaces=certificate_id(held))


def test_what_was_authorized_in_the_future_does_not_last_until_then(start_ca, clock):
    ca = start_ca(clock=clock)
    device, key, client = Device(ca, "permanent-identifier:1"), Key(), member(ca)
    clock.now += FIVE_YEARS
    order = client.order(device.name)
    device.attest(order, key)
    clock.now -= FIVE_YEARS
    order.finalize(key.csr()).refused("orderNotReady")
    with ca.open() as opened, opened.database.reading() as connection:
        until(lambda: not connection.execute(schema.validations.select()).all(), 20)


@pytest.mark.parametrize("blocked", ["name", "key"])
def test_a_block_made_while_certificates_seemed_expired_revokes_them_afterwards(new_ca, clock, name, blocked):
    ca = new_ca(clock=clock)
    client = member(ca, name)
    client.enroll(name)
    clock.now += FIVE_YEARS
    client.post(client.kid)
    with ca.open() as opened:
        if blocked == "name":
            operations.block(opened, parse_id(name))
        else:
            operations.revoke_key(opened, ca.certificates()[0]["key"])
    clock.now -= FIVE_YEARS
    until(lambda: ca.certificates()[0]["status"] == "revoked", 20)


def test_an_accounts_own_block_on_a_key_also_revokes_afterwards_and_spares_others(new_ca, clock, name):
    ca, key, serial = new_ca(clock=clock), Key(), "permanent-identifier:1"
    client = member(ca, serial)
    reported, _ = (client.order(serial).certificate(key.csr()) for _ in range(2))
    member(ca, name).enroll(name, key=key)
    clock.now += FIVE_YEARS
    client.revoke(reported, reason=1)
    clock.now -= FIVE_YEARS
    until(lambda: sorted(each["status"] for each in ca.certificates()) == ["revoked", "revoked", "valid"], 20)


def test_pruning_by_a_clock_that_has_run_ahead_removes_nothing(start_ca, clock, name, tmp_path):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    client.enroll(name), client.enroll(name)
    clock.now += FIVE_YEARS
    with ca.open() as opened:
        assert prune.prune(opened, 86400, tmp_path / "archive")[1:] == (0, 0)


def test_a_jump_does_not_let_a_nonce_be_spent_twice(tmp_path, monkeypatch):
    with Ca(tmp_path).open() as ca:
        shared = nonces.SharedNonces(ca.database)
        nonce = shared.issue()
        assert shared.spend(nonce)
        with monkeypatch.context() as patched:
            patched.setattr(nonces, "time", SimpleNamespace(time=lambda: time.time() + FIVE_YEARS))
            shared.sweep()
            shared.sweep()
        assert not shared.spend(nonce)
