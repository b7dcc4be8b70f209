"""pop-01, the -05 form of pk-01, and the walls between the dialects."""

import hashlib

import pytest
from asn1crypto import x509

from tests.support.ca_client import POP, Key, b64, failure, member, unb64
from tests.support.ca_peers import redirect

KEM, EC = Key("ml-kem-768"), Key()


def pop_order(client, *names, key=EC, **members):
    return client.order(*names, key=key, dialect="pop-01", **members)


@pytest.mark.parametrize("kind", ["p256", "p521", "ed25519", "rsa2048", "ml-kem-512", "ml-dsa-65"])
def test_pop01_certifies_the_key_and_leaves_the_pop_identifier_out(client, name, kind):
    key = Key(kind)
    certificate = client.enroll(name, key=key, dialect="pop-01")
    assert key.spki in certificate
    assert x509.Certificate.load(certificate).subject_alt_name_value.native == [name]


def test_p521_has_no_proof_in_pk01(client, name):
    client.ask(name, key=Key("p521"))[0].refused("badPublicKey", "p521")


def test_the_pop_authorization_stands_alone_where_its_identifier_stands(site, name):
    order = site.client.order(name, POP, f"b.{name}", popKey=b64(EC.spki))
    assert order.first["identifiers"][1] == POP
    assert order.first["popKey"] == b64(EC.spki)
    assert "popKeyAccepted" not in order.first
    first, pop, last = map(order.authorization, range(3))
    (challenge,) = pop["challenges"]
    assert (pop["identifier"], pop["expires"]) == (POP, order.first["expires"])
    assert (challenge["type"], challenge["key"], len(unb64(challenge["popNonce"]))) == (
        "pop-01",
        b64(EC.spki),
        32,
    )
    assert not any("key" in each for each in first["challenges"] + last["challenges"])


def test_each_order_has_a_pop_authorization_of_its_own(client, name):
    first = pop_order(client, name, key=KEM)
    first.prove_all()
    second = pop_order(client, name, key=KEM)
    old, new = (order.challenge("pop-01", 1) for order in (first, second))
    assert new["status"] == "pending"
    assert new["challenge_ciphertext"] != old["challenge_ciphertext"]


@pytest.mark.parametrize(
    ("names", "members"),
    [
        (["a.plant.example", POP], {}),
        ([POP], {"popKey": b64(EC.spki)}),
        (["a.plant.example", POP, POP], {"popKey": b64(EC.spki)}),
        (["a.plant.example", POP | {"value": "x"}], {"popKey": b64(EC.spki)}),
        (["a.plant.example", POP], {"popKey": b64(EC.spki), "auto-renewal": {"lifetime": 60}}),
        (["a.plant.example"], {"popKey": b64(EC.spki), "public_key": b64(EC.spki)}),
    ],
    ids=["no key", "no name", "two", "value", "star", "mixed"],
)
def test_a_broken_pair_is_malformed(client, names, members):
    client.ask(*names, **members)[0].refused("malformed")


def test_a_ca_with_one_dialect_refuses_the_other(start_ca, name):
    ca = start_ca('proofs = ["pop-01"]')
    client = member(ca, name)
    assert client.directory["meta"]["popSupported"] is True
    client.ask(name, key=EC)[0].refused("malformed", "pop identifier")
    assert client.enroll(name, dialect="pop-01")
    ca.restart('proofs = ["pk-01"]')
    client.ask(name, key=EC, dialect="pop-01")[0].refused("unsupportedIdentifier")


@pytest.mark.parametrize("key", [KEM, EC], ids=["kem", "signature"])
def test_a_pk01_proof_is_refused_in_pop01(client, name, key):
    order = pop_order(client, name, key=key)
    challenge = order.challenge("pop-01", 1)
    assert failure(order.prove(challenge, key.prove(challenge, order.raw, "pk-01")).json) == "badPoP"
    assert order.authorization(1)["status"] == order.status == "invalid"
    order.prove(challenge).refused("malformed")


def test_a_pop01_proof_of_the_wrong_length_is_malformed_and_other_members_are_ignored(client, name):
    order = pop_order(client, name)
    challenge = order.challenge("pop-01", 1)
    order.prove(challenge, bytes(63)).refused("malformed", "64 bytes")
    order.finalize().refused("orderNotReady")
    answer = {"proof": b64(EC.prove(challenge, order.raw)), "key": "other"}
    assert client.post(challenge["url"], answer).json["status"] == "valid"


def test_a_pop_authorization_cannot_be_deactivated(client, name):
    order = pop_order(client, name)
    client.post(order.first["authorizations"][1], {"status": "deactivated"}).refused("malformed")
    assert order.status == "pending"


def test_when_the_order_fails_its_pop01_challenge_ends_without_blame(client, name):
    order = pop_order(client, name)
    challenge = order.challenge("pop-01", 1)
    assert (
        client.post(order.first["authorizations"][0], {"status": "deactivated"}).json["status"]
        == "deactivated"
    )
    order.prove(challenge).refused("malformed")
    ended = order.challenge("pop-01", 1)
    assert ended["status"] == order.authorization(1)["status"] == order.status == "invalid"
    assert not {"error", "popNonce"} & ended.keys()


def test_pop01_refuses_a_csr_and_repeats_a_finished_order(client, name):
    order = pop_order(client, name)
    order.prove_all()
    order.finalize(EC.csr(name)).refused("malformed")
    assert order.finalize().json == order.finalize().json


def early_order(site, name, key=EC, **members):
    return site.client.order(name, key=key, dialect="pk-01-05", **{"csr_less": True} | members)


def early_proof(order, challenge, name, key=None, prefix="ACME-pk-01\0"):
    return b64((key or order.key).sign(f"{prefix}{order.key_authorization(challenge)}.{name}".encode()))


def deliver(site, order, name, delivery="http", proof=None):
    challenge = order.challenge()
    proof = proof or early_proof(order, challenge, name)
    if delivery == "http":
        site.web.pages[challenge["token"]] = proof
    elif delivery == "dns":
        site.dns.txt[f"_acme-challenge.{name}"] = ["stale", proof]
    else:
        site.tls.present("acme-pk/1", data=proof if isinstance(proof, bytes) else proof.encode())
    return order.answer(challenge, delivery=delivery)


def test_the_05_form_is_off_by_default(client, name):
    client.ask(name, key=EC, dialect="pk-01-05")[0].refused("popNotSupported")


@pytest.mark.parametrize("kind", ["p256", "rsa2048", "ml-dsa-44"])
@pytest.mark.parametrize("delivery", ["dns", "http", "tls-alpn"])
def test_05_proves_name_and_key_by_each_delivery(site, name, delivery, kind):
    key, is_sync = Key(kind), delivery == "tls-alpn"
    order = early_order(site, name, key, **({"pop_mode": "sync"} if is_sync else {}))
    (challenge,) = order.authorization()["challenges"]
    assert challenge["supported_delivery"] == (["tls-alpn"] if is_sync else ["dns", "http"])
    assert len(unb64(challenge["nonce" if is_sync else "token"])) >= 16
    assert deliver(site, order, name, delivery)["status"] == "valid"
    site.client.post(challenge["url"], {"delivery": delivery}).refused("malformed", "one try")
    assert key.spki in order.certificate()


def test_05_takes_the_raw_bytes_of_a_proof_over_tls_too(site, name):
    order = early_order(site, name, pop_mode="sync")
    raw = unb64(early_proof(order, order.challenge(), name))
    assert deliver(site, order, name, "tls-alpn", raw)["status"] == "valid"


@pytest.mark.parametrize(
    "fault", ["another key", "another name", "no prefix", "-07 proof", "key authorization"]
)
def test_05_refuses_a_wrong_proof(site, name, fault):
    order = early_order(site, name)
    challenge = order.challenge()
    later = b"ACME-pk-01-sig v1:" + unb64(challenge["token"]) + hashlib.sha256(order.raw).digest()
    proof = {
        "another key": early_proof(order, challenge, name, Key()),
        "another name": early_proof(order, challenge, f"b.{name}"),
        "no prefix": early_proof(order, challenge, name, prefix=""),
        "-07 proof": b64(EC.sign(later)),
        "key authorization": order.key_authorization(challenge),
    }[fault]
    assert failure(deliver(site, order, name, proof=proof)) == "badPoP"
    order.finalize().refused("orderNotReady")


def test_05_refuses_another_keys_proof_over_tls(site, name):
    order = early_order(site, name, pop_mode="sync")
    wrong = early_proof(order, order.challenge(), name, Key())
    site.tls.lingers = False
    try:
        assert failure(deliver(site, order, name, "tls-alpn", wrong)) == "badPoP"
    finally:
        site.tls.lingers = True


def test_05_needs_a_delivery_that_was_offered(site, name):
    order = early_order(site, name)
    challenge = order.challenge()
    for answer in (
        {},
        {"delivery": "email"},
        {"delivery": "tls-alpn"},
        {"proof": early_proof(order, challenge, name)},
    ):
        site.client.post(challenge["url"], answer).refused("malformed", "delivery")
    assert order.status == "pending"


def test_05_refuses_what_it_cannot_prove(site, name):
    def ask(text=name, key=EC, **members):
        return site.client.ask(text, key=key, dialect="pk-01-05", **members)[0]

    ask(key=KEM).refused("badPublicKey", "ml-kem-768")
    ask(public_key=b64(EC.spki + b"\0")).refused("badPublicKey")
    ask(pop_mode="carrier pigeon").refused("malformed")
    ask(csr_less="yes").refused("malformed")
    ask(f"*.{name}", pop_mode="sync").refused("rejectedIdentifier", "no sync delivery")
    ask("hardware-module:1/1.2.3").refused("rejectedIdentifier")
    ask("rfc822name:a@plant.example").refused("unsupportedIdentifier")


def test_05_by_default_wants_a_csr_with_the_same_key(site, name):
    order = site.client.order(name, key=EC, dialect="pk-01-05")
    deliver(site, order, name)
    order.finalize().refused("malformed", "csr")
    order.finalize(Key().csr(name)).refused("badCSR", "public_key")
    assert EC.spki in order.certificate(EC.csr(name))


def test_05_without_a_csr_lets_no_csr_replace_the_key(site, name):
    order = early_order(site, name)
    deliver(site, order, name)
    order.finalize(Key().csr(name)).refused("malformed")


def test_05_reuses_an_authorization_only_for_the_same_key_and_account(site, name):
    first = early_order(site, name)
    deliver(site, first, name)
    again = early_order(site, name)
    assert (again.first["status"], again.first["expires"]) == ("ready", first.first["expires"])
    assert early_order(site, name, Key()).first["status"] == "pending"
    assert member(site.ca).order(name, key=EC, dialect="pk-01-05").first["status"] == "pending"
    assert (
        site.client.order(name, key=EC).first["status"]
        == site.client.order(name).first["status"]
        == "pending"
    )
    site.client.post(first.first["authorizations"][0], {"status": "deactivated"})
    assert early_order(site, name).first["status"] == "pending"


@pytest.mark.parametrize(("host", "status"), [("", "valid"), ("http://other.plant.example", "invalid")])
def test_05_follows_a_redirect_only_within_the_host(site, name, host, status):
    order = early_order(site, name)
    site.web.pages["/moved"] = early_proof(order, order.challenge(), name)
    assert deliver(site, order, name, proof=redirect(f"{host}/moved"))["status"] == status
