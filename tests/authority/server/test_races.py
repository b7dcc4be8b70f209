"""Each pair of operations on one name or one key, at once on two replicas: the outcome is that of some order.

RACE_ROUNDS sets the number of rounds.
"""

import concurrent.futures
import functools
import itertools
import os
import random
import time
import urllib.parse
from types import SimpleNamespace

import pytest
from cryptography import x509

import authority
from authority.acme import issuance
from authority.admin import attestation_ca, listing, operations, recovery
from authority.errors import UsageError
from authority.pki.identifiers import parse_id
from authority.pki.signing import Signer
from tests.support.ca import Ca, Dns, validation
from tests.support.ca_client import Client, Key, member, race, until
from tests.support.ca_peers import Device, web_server

ROUNDS = int(os.environ.get("RACE_ROUNDS", 10))
_numbers = itertools.count()


@pytest.fixture(
    scope="module",
    params=["", r"%20-cdefault_transaction_isolation%3Dserializable"],
    ids=["default", "serializable"],
)
def pair(request, tmp_path_factory, postgres):
    with (
        Dns() as dns,
        web_server() as web,
        Ca(
            tmp_path_factory.mktemp("ca"),
            validation(dns, ["http-01"], http_port=web.port),
            database=postgres.new_database() + request.param,
        ) as ca,
        authority.running(ca.folder) as url,
        ca.open() as operator,
    ):
        invitation = ca.invite("*.plant.example")
        ports = ca.port, urllib.parse.urlsplit(url).port
        yield SimpleNamespace(ca=ca, ports=ports, operator=operator, web=web, invitation=invitation)


def invited(pair, port):
    client = Client(pair.ca.url, pair.ca.root, port=port)
    client.register(pair.invitation)
    return client


def validated(pair, client, name):
    order = client.order(name)
    challenge = order.challenge("http-01")
    pair.web.pages[challenge["token"]] = order.key_authorization(challenge)
    order.answer(challenge)
    return order


def staggered(chance, *attempts):
    """A race in which either may start a few milliseconds ahead."""

    def late(seconds, attempt):
        time.sleep(seconds)
        return attempt()

    return race(
        *(functools.partial(late, chance.choice([0, chance.uniform(0, 0.008)]), each) for each in attempts)
    )


def live(pair, *names):
    found = (each for name in names for each in listing.certificates(pair.operator, parse_id(name)))
    return [each for each in found if each["status"] == "valid"]


@pytest.mark.timeout(300 + ROUNDS)
@pytest.mark.parametrize("rival", ["compromise by the account", "compromise by the operator", "block"])
def test_no_race_leaves_a_compromised_key_or_a_blocked_device_with_a_valid_certificate(pair, rival):
    first, chance, issued = invited(pair, pair.ports[0]), random.Random(rival), 0
    second = first.twin(pair.ports[1])
    for number in range(ROUNDS):
        name, key = f"r{next(_numbers)}.plant.example", Key()
        other = name if rival == "block" or number % 2 else f"other.{name}"
        certificate = first.order(name).certificate(key.csr(name))
        serial = f"{x509.load_der_x509_certificate(certificate).serial_number:x}"
        action = {
            "compromise by the account": functools.partial(second.revoke, certificate, reason=1),
            "compromise by the operator": functools.partial(operations.revoke, pair.operator, serial, 1),
            "block": functools.partial(operations.block, pair.operator, parse_id(name)),
        }[rival]
        reply, _ = staggered(chance, functools.partial(first.order(other).finalize, key.csr(other)), action)
        assert reply.status in (200, 400)
        assert live(pair, name, other) == []
        issued += reply.status == 200
    print(f"{rival}: the certificate was issued first in {issued} of {ROUNDS} rounds")


class Scene:
    """One name, and each operation that touches it, its account or its key."""

    OPERATIONS = (
        *("renew", "take", "revoke", "compromise", "revoke_name", "block"),
        *("release", "close", "deactivate", "change_key"),
    )

    def __init__(self, pair):
        self.pair, self.name, self.key = pair, f"p{next(_numbers)}.plant.example", Key()
        self.holder, self.rival = invited(pair, pair.ports[0]), invited(pair, pair.ports[1])
        self.orders = [each.order(self.name) for each in (self.holder, self.holder, self.rival, self.rival)]
        self.certificate = self.holder.order(self.name).certificate(self.key.csr(self.name))

    def prepare(self, operation, side):
        """The operation, as a function that runs on the replica `side`."""
        operator, identifier = self.pair.operator, parse_id(self.name)
        client = (self.rival if operation == "take" else self.holder).twin(self.pair.ports[side])
        order = self.orders[side + 2 * (operation == "take")]
        order.client, request = client, self.key.csr(self.name)
        return {
            "renew": lambda: order.finalize(request),
            "take": lambda: order.finalize(request),
            "revoke": lambda: client.revoke(self.certificate, reason=4),
            "compromise": lambda: Client(
                self.pair.ca.url, self.pair.ca.root, self.key, self.pair.ports[side]
            ).revoke(self.certificate, reason=1),
            "revoke_name": lambda: operations.revoke_identifier(operator, identifier),
            "block": lambda: operations.block(operator, identifier),
            "release": lambda: unless_free(operator, identifier),
            "close": lambda: operations.close_account(operator, client.kid, True),
            "deactivate": lambda: client.post(client.kid, {"status": "deactivated"}),
            "change_key": lambda: client.change_key(Key()),
        }[operation]


def unless_free(operator, identifier):
    try:
        return operations.release(operator, identifier)
    except UsageError:
        return None


@pytest.mark.timeout(300 + ROUNDS)
def test_each_pair_of_operations_on_one_name_ends_as_if_one_came_first(pair):
    chance = random.Random(0)
    pairs = list(itertools.combinations_with_replacement(Scene.OPERATIONS, 2))
    for both in pairs * max(1, ROUNDS // 100):
        scene = Scene(pair)
        results = staggered(chance, *(scene.prepare(each, side) for side, each in enumerate(both)))
        statuses = [getattr(each, "status", None) for each in results]
        assert all(status is None or status < 500 for status in statuses), both  # no deadlock
        holders = {each["account"] for each in live(pair, scene.name)}
        if {"compromise", "block"} & set(both):
            assert not holders, both
        if not {"release", "close"} & set(both):
            assert scene.rival.kid.rpartition("/")[2] not in holders, both
        if both[0] == both[1] and both[0] in ("revoke", "compromise", "deactivate", "change_key"):
            assert statuses.count(200) == 1, both


def while_signing(pair, monkeypatch, finalize, rival):
    """Start `rival` between finalize's checks and its commit, which waits until the rival ends or queues."""
    state, sign = SimpleNamespace(signing=False, done=False), Signer.sign_certificate

    def slowly(*arguments):
        if not state.signing:
            state.signing = True
            with pair.operator.database.reading() as connection:
                waiting = functools.partial(
                    connection.exec_driver_sql, "SELECT 1 FROM pg_locks WHERE NOT granted"
                )
                until(lambda: state.done or waiting().first())
            state.came_first = state.done
        return sign(*arguments)

    def second():
        until(lambda: state.signing)
        try:
            return rival()
        finally:
            state.done = True

    with monkeypatch.context() as patched:
        patched.setattr(Signer, "sign_certificate", slowly)
        results = race(finalize, second)
    assert not state.came_first, "the rival went between finalize's checks and its commit"
    return results


@pytest.mark.parametrize(
    "rival", ["compromise", "revoke_name", "release", "close", "deactivate", "change_key"]
)
def test_a_change_of_policy_waits_for_the_certificate_that_is_being_signed(pair, monkeypatch, rival):
    scene = Scene(pair)
    reply, _ = while_signing(pair, monkeypatch, scene.prepare("renew", 0), scene.prepare(rival, 1))
    assert reply.status == 200
    assert len(live(pair, scene.name)) == (0 if rival in ("compromise", "revoke_name") else 2)


def test_a_recovery_waits_for_the_certificate_that_is_being_signed_and_moves_it_too(pair, monkeypatch):
    scene, new = Scene(pair), Client(pair.ca.url, pair.ca.root, port=pair.ports[1])
    invitation = recovery.invite(pair.operator, parse_id(scene.name)).invitation
    replies = while_signing(pair, monkeypatch, scene.prepare("renew", 0), lambda: new.register(invitation))
    assert [reply.status for reply in replies] == [200, 201]
    assert [each["account"] for each in live(pair, scene.name)] == [new.kid.rpartition("/")[2]] * 2


def test_an_order_that_is_placed_during_a_recovery_issues_nothing(pair, monkeypatch, name):
    """The rows of the orders that it cancels are locked too, but this order is not among them."""
    scene, new = Scene(pair), Client(pair.ca.url, pair.ca.root, port=pair.ports[1])
    invitation, cancel = (
        recovery.invite(pair.operator, parse_id(scene.name)).invitation,
        recovery.cancel_orders,
    )
    late = []

    def cancel_and_let_an_order_in(*arguments):
        cancel(*arguments)
        late.append(pool.submit(scene.holder.order(name).finalize, Key().csr(name)))
        with pair.operator.database.reading() as connection:
            waiting = "SELECT 1 FROM pg_locks WHERE NOT granted"
            until(lambda: late[0].done() or connection.exec_driver_sql(waiting).first())

    monkeypatch.setattr(recovery, "cancel_orders", cancel_and_let_an_order_in)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert new.register(invitation).status == 201
    late[0].result().refused("unauthorized")


def test_an_invitation_does_not_take_a_name_that_is_being_issued_by_a_challenge(pair, monkeypatch, name):
    proven = validated(pair, member(pair.ca), name)
    late = invited(pair, pair.ports[1]).order(name)
    finalizations = (functools.partial(each.finalize, Key().csr(name)) for each in (proven, late))
    assert [reply.status for reply in while_signing(pair, monkeypatch, *finalizations)] == [200, 400]


def test_revoking_an_attestation_waits_for_the_certificate_that_rests_on_it(pair, monkeypatch):
    device, key = Device(pair.ca, f"permanent-identifier:{next(_numbers)}"), Key()
    order = member(pair.ca).order(device.name)
    device.attest(order, key)
    revoking = functools.partial(attestation_ca.revoke, pair.operator.attestation, device.name)
    reply, revoked = while_signing(pair, monkeypatch, lambda: order.finalize(key.csr()), revoking)
    assert (reply.status, len(revoked)) == (200, 1)


@pytest.mark.parametrize("rival", ["close", "change_key"])
def test_a_request_that_is_overtaken_by_a_change_to_its_account_issues_nothing(pair, monkeypatch, rival):
    scene, signed = Scene(pair), issuance.signed
    finalize, change = scene.prepare("renew", 0), scene.prepare(rival, 1)
    monkeypatch.setattr(issuance, "signed", lambda request: (signed(request), change())[0])
    finalize().refused("unauthorized")
    assert len(live(pair, scene.name)) == 1
