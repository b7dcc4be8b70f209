"""RFC 8555 section 7.3, and invitations."""

import time

import pytest

from authority import Invitation
from authority.acme import accounts
from authority.admin import operations
from tests.support.ca_client import Client, Key, b64, member


@pytest.fixture
def fresh(ca):
    return Client(ca.url, ca.root)


def test_a_new_account_echoes_its_contact_and_binding_and_nothing_unknown(ca, fresh):
    binding = fresh.binding(ca.invite("*"))
    asked = {"contact": ["mailto:pki@plant.example"], "externalAccountBinding": binding}
    response = fresh.register(**asked, orders="https://other.example", colour="red", onlyReturnExisting=False)
    assert response.status == 201
    assert response.json == asked | {"status": "valid", "orders": f"{fresh.kid}/orders"}


def test_a_known_key_gets_its_account_back_unchanged_even_after_the_invitation_is_spent(ca, fresh):
    invitation = ca.invite("*", uses=1)
    first = fresh.register(invitation)
    for again in (
        fresh.register(onlyReturnExisting=True),
        fresh.register(invitation, contact=["mailto:a@b.c"]),
    ):
        assert (again.status, again.headers["Location"], again.json) == (
            200,
            first.headers["Location"],
            first.json,
        )


def test_only_return_existing_makes_no_account(ca, fresh):
    fresh.register(ca.invite("*"), onlyReturnExisting=True).refused("accountDoesNotExist", status=400)


def test_an_account_needs_an_invitation_by_default(fresh):
    fresh.register().refused("externalAccountRequired")


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"kid": "A" * 22}, "unauthorized"),
        ({"kid": "\0"}, "unauthorized"),
        ({"jwk": Key().jwk}, "unauthorized"),
        ({"alg": "ES256"}, "malformed"),
        ({"alg": "none"}, "malformed"),
        ({"nonce": "AAAA"}, "malformed"),
        ({"url": "https://other.example/new-account"}, "malformed"),
    ],
)
def test_a_wrong_binding_is_refused_and_spends_nothing(ca, fresh, change, problem):
    invitation = ca.invite("*", uses=1)
    fresh.register(externalAccountBinding=fresh.binding(invitation, **change)).refused(problem)
    assert fresh.register(invitation).status == 201


def test_a_binding_under_the_wrong_key_is_refused(ca, fresh):
    fresh.register(Invitation(ca.invite("*").kid, b64(bytes(32)))).refused("unauthorized")


def test_uses_and_expiry_limit_new_accounts_but_not_renewals(new_ca, clock, name):
    ca = new_ca(clock=clock)
    once, brief = ca.invite(name, uses=1), ca.invite("other.example", expires=clock.now + 60)
    first, second, late = (Client(ca.url, ca.root) for _ in range(3))
    assert (first.register(once).status, second.register(brief).status) == (201, 201)
    late.register(once).refused("unauthorized", "used up")
    clock.now += 60
    late.register(brief).refused("unauthorized", "expired")
    late.register(onlyReturnExisting=True).refused("accountDoesNotExist")
    assert first.enroll(name)
    assert second.enroll("other.example")


def test_a_withdrawn_invitation_makes_no_more_accounts(ca, fresh):
    invitation = ca.invite("*", expires=time.time() + 3600)
    with ca.open() as opened:
        operations.withdraw(opened, invitation.kid)
    fresh.register(invitation).refused("unauthorized")


def test_terms_of_service_must_be_agreed_to(start_ca):
    ca = start_ca('terms_of_service = "https://plant.example/terms"\nrequire_invitation = false')
    client = Client(ca.url, ca.root)
    assert client.directory["meta"]["termsOfService"] == "https://plant.example/terms"
    client.register().refused("malformed", "terms")
    assert client.register(termsOfServiceAgreed=True).status == 201


@pytest.mark.parametrize(
    ("contact", "problem"),
    [
        (["tel:+15550100"], "unsupportedContact"),
        (["mailto:a@plant.example?subject=x"], "invalidContact"),
        (["mailto:a@plant.example,b@plant.example"], "invalidContact"),
        (["mailto:a@plant.example"] * 11, "malformed"),
        ("mailto:a@plant.example", "malformed"),
    ],
)
def test_a_bad_contact_is_refused(client, contact, problem):
    client.post(client.kid, {"contact": contact}).refused(problem)


def test_an_update_changes_the_contact_and_ignores_the_rest(client):
    before = client.post(client.kid).json
    update = {"contact": ["mailto:new@plant.example"], "status": "revoked", "orders": "x", "colour": "red"}
    assert client.post(client.kid, update).json == before | {"contact": update["contact"]}
    assert client.post(client.kid).json["contact"] == update["contact"]


def test_a_deactivated_account_is_refused_everywhere(ca, name):
    client = member(ca, name)
    order = client.order(name)
    assert client.post(client.kid, {"status": "deactivated"}).json["status"] == "deactivated"
    client.post(client.kid, {"status": "valid"}).refused("unauthorized", status=401)
    order.finalize(Key().csr(name)).refused("unauthorized", "deactivated")
    client.register(onlyReturnExisting=True).refused("unauthorized", "deactivated")


def test_the_operator_can_close_an_account(ca, name):
    client = member(ca, name)
    with ca.open() as opened:
        operations.close_account(opened, client.kid)
    client.ask(name)[0].refused("unauthorized", "revoked")


def roll(client, new, header=None, signer=None, **changes):
    url = client.directory["keyChange"]
    payload = {"account": client.kid, "oldKey": client.key.jwk} | changes
    return client.post(url, (signer or new).jws({"jwk": new.jwk, "url": url} | (header or {}), payload))


def test_after_a_rollover_only_the_new_key_works_and_open_orders_go_on(ca, name):
    client, new = member(ca, name), Key("ed25519")
    order = client.order(name, key=Key())
    assert roll(client, new).status == 200
    client.post(client.kid).refused("malformed")
    client.key = new
    order.prove_all()
    assert order.certificate()


@pytest.mark.parametrize(
    "mistake",
    [
        {"signer": Key()},
        {"header": {"nonce": "AAAA"}},
        {"header": {"url": "https://other.example/key-change"}},
        {"header": {"jwk": None, "kid": "x"}},
        {"account": "https://127.0.0.1/account/other"},
        {"oldKey": Key().jwk},
        {"oldKey": None},
    ],
)
def test_a_wrong_rollover_changes_nothing(client, mistake):
    roll(client, Key(), **mistake).refused("malformed")
    assert client.post(client.kid).status == 200


def test_a_rollover_to_a_key_in_use_is_a_conflict_that_names_its_account(ca, client):
    for holder in (member(ca, "*"), client):
        response = roll(client, holder.key)
        response.refused("malformed", status=409)
        assert response.headers["Location"] == holder.kid


def test_a_proven_key_that_becomes_the_account_key_is_not_certified(ca, name):
    client = member(ca, name)
    order = client.order(name, key=Key())
    order.prove_all()
    assert roll(client, order.key).status == 200
    client.key = order.key
    order.finalize().refused("badPublicKey")


def test_the_list_of_orders_comes_in_pages_without_the_invalid_ones(ca, name, monkeypatch):
    monkeypatch.setattr(accounts, "ORDERS_PER_PAGE", 2)
    client = member(ca, name)
    failed, *good = (client.order(name, key=Key()) for _ in range(4))
    failed.prove(failed.challenge(), b"wrong")
    first = client.post(f"{client.kid}/orders")
    (link,) = (each for each in first.headers.get_all("Link") if 'rel="next"' in each)
    second = client.post(link[1 : link.index(">")])
    assert sorted(first.json["orders"] + second.json["orders"]) == sorted(order.url for order in good)
