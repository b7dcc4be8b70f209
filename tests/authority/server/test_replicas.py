"""Two replicas on one PostgreSQL database."""

import functools
import http.client
import json
import ssl
import threading
import time
import urllib.parse
from types import SimpleNamespace

import pytest
from cryptography import x509

import authority
from authority.acme import nonces
from authority.admin import operations
from authority.pki.identifiers import parse_id
from authority.pki.signing import Signer
from authority.storage.schema import spent_nonces
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Client, Key, b64, identifier, member, race, unb64, until

RACERS = 8
rounds = pytest.mark.parametrize("attempt", range(3))


@pytest.fixture(scope="module")
def pair(tmp_path_factory, postgres):
    with (
        Ca(tmp_path_factory.mktemp("ca"), database=postgres.new_database()) as ca,
        authority.running(ca.folder) as url,
    ):
        ca.ports = [ca.port, urllib.parse.urlsplit(url).port] * (RACERS // 2)
        yield ca


def all_post(ca, client, url, payload):
    """The same payload from several connections, half of them to each replica. Returns the replies."""
    twins = [client.twin(port) for port in ca.ports]
    requests = [json.dumps(twin.signed(url, payload)).encode() for twin in twins]
    return race(
        *(functools.partial(twin.http, "POST", url, body) for twin, body in zip(twins, requests, strict=True))
    )


def statuses(replies):
    return sorted(reply.status for reply in replies)


def test_an_order_can_take_each_step_on_another_replica(pair, name):
    first = member(pair, name)
    second = first.twin(pair.ports[1])
    order = first.order(name, key=Key("ml-kem-768"))
    assert second.post(first.kid, nonce=first.nonce).status == 200
    order.client = second
    order.prove_all()
    order.client = first
    assert second.post(order.finalize().json["certificate"]).status == 200


@rounds
def test_a_nonce_is_spent_once(pair, name, attempt):
    client = member(pair, name)
    body = json.dumps(client.signed(client.kid)).encode()
    replies = race(
        *(functools.partial(client.twin(port).http, "POST", client.kid, body) for port in pair.ports)
    )
    assert statuses(replies) == [200] + [400] * (RACERS - 1)


@rounds
def test_a_proof_has_one_try(pair, name, attempt):
    order = member(pair, name).order(name, key=Key("ml-kem-768"))
    replies = all_post(pair, order.client, order.challenge()["url"], {"proof": b64(bytes(32))})
    assert statuses(replies) == [200] + [400] * (RACERS - 1)


def test_proofs_for_one_order_that_arrive_together_are_all_kept(pair, name):
    client = member(pair, "*.plant.example")
    order = client.order(*(f"{n}.{name}" for n in range(RACERS)), key=Key())
    challenges = [order.challenge(position=n) for n in range(RACERS)]
    race(
        *(
            functools.partial(
                client.twin(port).post, each["url"], {"proof": b64(order.key.prove(each, order.raw))}
            )
            for port, each in zip(pair.ports, challenges, strict=True)
        )
    )
    assert order.status == "ready"


@rounds
def test_an_order_is_finalized_once(pair, name, attempt):
    order = member(pair, name).order(name)
    replies = all_post(pair, order.client, order.first["finalize"], {"csr": b64(Key().csr(name))})
    assert statuses(replies) == [200] + [403] * (RACERS - 1)
    assert [each["identifiers"] for each in pair.certificates()].count([f"dns:{name}"]) == 1


@rounds
def test_an_invitation_has_exactly_its_uses(pair, attempt):
    invitation = pair.invite("*", uses=3)
    clients = [Client(pair.url, pair.root, port=port) for port in pair.ports]
    replies = race(*(functools.partial(client.register, invitation) for client in clients))
    assert statuses(replies) == [201] * 3 + [403] * (RACERS - 3)


@rounds
def test_one_key_makes_one_account_and_spends_one_use(pair, attempt):
    invitation, key = pair.invite("*", uses=2), Key()
    clients = [Client(pair.url, pair.root, key, port) for port in pair.ports]
    replies = race(*(functools.partial(client.register, invitation) for client in clients))
    assert statuses(replies) == [200] * (RACERS - 1) + [201]
    assert len({client.kid for client in clients}) == 1
    assert Client(pair.url, pair.root).register(invitation).status == 201


@rounds
def test_names_go_to_one_of_several_accounts_whatever_order_they_list_them_in(pair, name, attempt):
    names = [name, f"b.{name}"]
    orders = [
        member(pair, *names, port=port).order(*names[:: 1 if n % 2 else -1])
        for n, port in enumerate(pair.ports)
    ]
    replies = race(*(functools.partial(order.finalize, Key().csr(*names)) for order in orders))
    assert statuses(replies) == [200] + [400] * (RACERS - 1)


def test_a_block_also_revokes_the_certificate_that_is_being_signed(pair, name, monkeypatch):
    order, signing, sign = member(pair, name).order(name), threading.Event(), Signer.sign_certificate

    def slowly(*arguments):
        signing.set()
        with ca.database.reading() as connection:
            until(lambda: connection.exec_driver_sql("SELECT 1 FROM pg_locks WHERE NOT granted").first(), 20)
        return sign(*arguments)

    monkeypatch.setattr(Signer, "sign_certificate", slowly)
    with pair.open() as ca:
        reply, revoked = race(
            lambda: order.finalize(Key().csr(name)),
            lambda: signing.wait(60) and operations.block(ca, parse_id(name)),
        )
    assert revoked == [reply.json["certificate"].rpartition("/")[2]]


def test_a_certificate_is_revoked_once(pair, name):
    client = member(pair, name)
    replies = all_post(
        pair, client, client.directory["revokeCert"], {"certificate": b64(client.enroll(name))}
    )
    assert statuses(replies) == [200] + [400] * (RACERS - 1)


def test_a_nonce_is_stale_before_its_record_is_swept(pair, monkeypatch):
    with pair.open() as ca:
        shared, start = nonces.SharedNonces(ca.database), time.time()
        monkeypatch.setattr(nonces, "time", SimpleNamespace(time=lambda: start - 7300))
        old = shared.issue()
        assert shared.spend(old)
        monkeypatch.undo()
        fresh = shared.issue()
        assert shared.spend(fresh)
        shared.sweep()
        assert not shared.spend(old)
        assert not shared.spend(fresh)
        with ca.database.reading() as connection:
            kept = set(connection.scalars(spent_nonces.select()))
    assert unb64(fresh)[:21] in kept
    assert unb64(old)[:21] not in kept


def test_while_the_database_is_down_clients_are_told_to_wait_and_then_their_order_goes_on(
    pair, postgres, name
):
    order = member(pair, name).order(name, key=Key("ml-kem-768"))
    challenge = order.challenge()
    postgres.stop()
    try:
        response = order.prove(challenge)
    finally:
        postgres.start()
    response.refused("serverInternal", status=503)
    assert int(response.headers["Retry-After"]) > 0
    assert until(lambda: order.prove(challenge).status == 200)
    assert order.certificate()


def test_killing_a_replica_and_crashing_the_database_mid_run_loses_and_doubles_nothing(tmp_path, postgres):
    ca, each, issued = Ca(tmp_path, database=postgres.new_database()), 12, []
    with ca_process(tmp_path) as doomed, ca:
        accounts = [member(ca, "*.plant.example") for _ in range(4)]
        ports = [urllib.parse.urlsplit(doomed.url).port, ca.port]

        def fleet(number, account):
            link = [account.twin(ports[number % 2])]

            def attempt(url, payload):
                try:
                    response = link[0].post(url, payload)
                except (OSError, http.client.HTTPException):
                    link[0].connection = http.client.HTTPSConnection("127.0.0.1", ca.port, context=trust)
                    return None
                return response if response.status != 503 else None

            def post(url, payload=b""):
                return until(lambda: attempt(url, payload))

            for serial in range(each):
                name = f"m{number}-{serial}.plant.example"
                order = post(account.directory["newOrder"], {"identifiers": [identifier(name)]})
                post(order.json["finalize"], {"csr": b64(Key().csr(name))})
                url = post(order.headers["Location"]).json["certificate"]
                issued.append((x509.load_pem_x509_certificate(post(url).body).serial_number, f"dns:{name}"))

        def disasters():
            until(lambda: len(issued) >= each)
            doomed.kill()
            postgres.stop()
            postgres.start()

        trust = ssl.create_default_context(cafile=ca.root)
        race(disasters, *(functools.partial(fleet, *numbered) for numbered in enumerate(accounts)))
    assert len(issued) == 4 * each
    assert sorted((int(row["serial"], 16), *row["identifiers"]) for row in ca.certificates()) == sorted(
        issued
    )
