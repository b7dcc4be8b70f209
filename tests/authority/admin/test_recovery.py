"""`pkenroll ca invite --recover`."""

import json
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest

from authority.admin import listing, operations, replay, transfer
from authority.context import Authority
from authority.pki.identifiers import parse_id
from tests.support.attestation import command_here
from tests.support.ca_client import Client, Key, certificate_id, member, race
from tests.support.ca_peers import Device
from tests.support.factory import Certified, section

# Serves until the recovery has moved the owners of the names, or until it has been committed.
DYING_CA = """
import os, signal, sys, time
import authority
from authority.admin import recovery
from authority.storage import audit

def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)

if sys.argv[3] == "half-way":
    recovery._move_certificates = die
else:
    audit.emit = lambda event, *_, **__: event == "account_recovered" and die()
with authority.running(sys.argv[1], port=int(sys.argv[2])):
    print(flush=True)
    time.sleep(200)
"""


def recovery_of(ca, name, *more):
    made = command_here("ca", "invite", "--dir", ca.folder, "--recover", name, "--json", *more)
    return SimpleNamespace(**json.loads(made.stdout), notes=made.stderr)


def redeemed(ca, invitation):
    client = Client(ca.url, ca.root)
    assert client.register(invitation).status == 201
    return client


def test_the_new_account_gets_the_names_and_patterns_and_the_old_one_is_closed(ca, name):
    old, bystander = member(ca, f"dns:*.{name}"), member(ca, f"dns:*.{name}")
    first, _ = old.enroll(f"a.{name}"), old.enroll(f"b.{name}")
    bystander.enroll(f"c.{name}")
    waiting = old.order(f"d.{name}", key=Key())
    invitation = recovery_of(ca, f"A.{name}")
    assert (invitation.names, invitation.patterns) == ([f"dns:a.{name}", f"dns:b.{name}"], [f"dns:*.{name}"])
    assert f"  dns:b.{name}\n" in invitation.notes
    assert invitation.key not in invitation.notes
    assert waiting.status == "pending"

    new = redeemed(ca, invitation)
    new.enroll(f"a.{name}", replaces=certificate_id(first))
    new.enroll(f"b.{name}", f"e.{name}")
    assert new.revoke(first).status == 200
    new.ask(f"c.{name}")[0].refused("rejectedIdentifier", "another account")
    new.ask(name)[0].refused("rejectedIdentifier", "no invitation")
    bystander.ask(f"b.{name}")[0].refused("rejectedIdentifier", "another account")
    old.ask(f"a.{name}")[0].refused("unauthorized", "revoked")
    Client(ca.url, ca.root).register(invitation).refused("unauthorized", "used up")
    assert new.register(invitation).status == 200  # as when the first reply is lost
    with ca.open() as opened:
        entry = [each for each in listing.audit_log(opened) if each["event"] == "account_recovered"][-1]
    assert old.kid.endswith(entry["account"])
    assert new.kid.endswith(entry["new_account"])
    assert (entry["invitation"], entry["owned_names"], entry["certificates"]) == (invitation.kid, 2, 2)


def test_of_several_invitations_for_one_account_only_one_is_redeemed(ca, name):
    member(ca, name).enroll(name)
    one, other = recovery_of(ca, name), recovery_of(ca, name)
    pairs = [(Client(ca.url, ca.root), each) for each in (one, one, other, other)]
    replies = race(*(lambda pair=pair: pair[0].register(pair[1]) for pair in pairs))
    assert sorted(each.status for each in replies) == [201, 403, 403, 403]
    for client, _ in pairs:
        assert client.enroll(name) if client.kid else client.register(onlyReturnExisting=True).status == 400
    assert redeemed(ca, recovery_of(ca, name)).enroll(name)


def test_a_closed_account_is_recovered_but_a_block_and_a_release_stay(ca, name):
    old, other = member(ca, f"dns:*.{name}"), member(ca, f"c.{name}")
    old.enroll(f"a.{name}", f"b.{name}", f"c.{name}")
    invitation = recovery_of(ca, f"a.{name}")
    with ca.open() as opened:
        operations.close_account(opened, old.kid)
        operations.release(opened, parse_id(f"c.{name}"))
        other.enroll(f"c.{name}")
        operations.block(opened, parse_id(f"b.{name}"))
    new = redeemed(ca, invitation)
    new.enroll(f"a.{name}")
    new.ask(f"b.{name}")[0].refused("rejectedIdentifier", "blocked")
    new.ask(f"c.{name}")[0].refused("rejectedIdentifier", "another account")


def test_a_key_that_the_old_account_reported_stays_refused(ca, name):
    key, serial = Key(), f"permanent-identifier:{name}"
    old, other = member(ca, serial), member(ca, name)
    other.enroll(name, key=key)
    old.revoke(old.order(serial).certificate(key.csr()), reason=1)
    redeemed(ca, recovery_of(ca, serial)).ask(serial, key=key)[0].refused("badPublicKey", "compromised")
    assert other.enroll(name, key=key)


def test_a_name_that_was_earned_by_a_challenge_is_held_for_the_new_account(site, name):
    old = member(site.ca)
    order = old.order(name, key=Key())
    challenge = order.challenge("http-01")
    site.web.pages[challenge["token"]] = order.key_authorization(challenge)
    order.answer(challenge)
    order.prove_all()
    certificate = order.certificate()
    invitation = recovery_of(site.ca, name)
    assert (invitation.names, invitation.patterns) == ([f"dns:{name}"], [])
    new = redeemed(site.ca, invitation)
    assert member(site.ca, name).order(name).status == new.order(name).status == "pending"
    assert new.revoke(certificate).status == 200


def test_a_name_that_needs_attestation_moves_only_with_it(new_ca, tmp_path):
    maker = Certified("CN=maker")
    (tmp_path / "maker.pem").write_bytes(maker.pem)
    ca = new_ca(section(tmp_path / "maker.pem"))
    ours, theirs = "permanent-identifier:1", "permanent-identifier:PLANT-1"
    old, factory_device = member(ca, "permanent-identifier:*"), maker.device("PLANT-1")
    certificates = [old.enroll(ours), factory_device.enroll(member(ca), theirs)]
    device = Device(ca, ours)
    certificates.append(factory_device.enroll(old, theirs))
    invitation = recovery_of(ca, ours)
    assert (invitation.names, invitation.attested_names) == ([], [ours, theirs])
    new = redeemed(ca, invitation)
    for certificate in certificates:
        new.revoke(certificate).refused("unauthorized")
    assert new.order(ours).status == new.order(theirs).status == "pending"
    order = new.order(ours, key=Key())
    assert device.attest(order, order.key)["status"] == "valid"


def test_a_fleet_whose_certificates_have_all_expired_is_recovered_again_and_again(new_ca, clock):
    ca, name = new_ca(clock=clock), "permanent-identifier:1"
    old, device = member(ca, "dns:*.plant.example"), Device(ca, name)
    order = old.order(name, key=Key())
    device.attest(order, order.key)
    order.prove_all()
    order.certificate()
    second = redeemed(ca, recovery_of(ca, name))
    clock.now += 100 * 86400
    assert redeemed(ca, recovery_of(ca, name)).enroll("a.plant.example")
    second.post(second.kid).refused("unauthorized")


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["half-way", "committed"])
def test_a_kill_moves_all_of_the_names_or_none(new_ca, moment):
    ca, names = new_ca(), [f"{number}.plant.example" for number in "abc"]
    old = member(ca, "dns:*.plant.example")
    certificates = list(map(old.enroll, names))
    invitation, key = recovery_of(ca, names[0]), Key()
    ca.stop()
    command = [sys.executable, "-c", DYING_CA, ca.folder, str(ca.port), moment]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as dying:
        try:
            dying.stdout.readline()
            with pytest.raises(OSError):  # noqa: PT011
                Client(ca.url, ca.root, key).register(invitation)
            assert dying.wait() == -signal.SIGKILL
        finally:
            dying.kill()
    new = Client(ca.start().url, ca.root, key)
    if moment == "half-way":
        new.register(onlyReturnExisting=True).refused("accountDoesNotExist")
        assert old.order(*names).status == "ready"
    assert new.register(invitation).status == (201 if moment == "half-way" else 200)
    assert new.order(*names).status == "ready"
    assert [new.revoke(each).status for each in certificates] == [200] * 3
    old.ask(names[0])[0].refused("unauthorized")


def test_a_replay_on_a_restored_backup_keeps_the_old_account_closed_and_the_invitation_spent(
    start_ca, tmp_path
):
    ca = start_ca()
    member(ca, "a.example").enroll("a.example")
    invitation = recovery_of(ca, "a.example")
    with ca.open() as opened:
        transfer.back_up(opened, tmp_path / "backup")
    redeemed(ca, invitation)
    (tmp_path / "log").write_text(command_here("ca", "audit", "--dir", ca.folder).stdout)
    with Authority.open(tmp_path / "backup") as restored:
        assert replay.replay(restored, [tmp_path / "log"]) == (
            {"account_revoked": 1, "invitation_withdrawn": 1},
            [],
        )


def test_wrong_usage_is_explained_and_an_invitation_can_be_withdrawn(ca, name):
    def refused(*arguments):
        return command_here("ca", "invite", "--dir", ca.folder, *arguments, status=2).stderr

    old = member(ca, name)
    assert "nothing to recover" in refused("--recover", name)
    old.enroll(name)
    assert "leave out --allow" in refused("--recover", name, "--allow", "*")
    assert "leave out --allow and --uses" in refused("--recover", name, "--uses", "2")
    assert "--allow PATTERN, or --recover ID" in refused()
    invitation = recovery_of(ca, name, "--expires", "1d")
    with ca.open() as opened:
        operations.withdraw(opened, invitation.kid)
        Client(ca.url, ca.root).register(invitation).refused("unauthorized", "used up")
        assert old.order(name).status == "ready"
        operations.release(opened, parse_id(name))
    assert "nothing to recover" in refused("--recover", name)
