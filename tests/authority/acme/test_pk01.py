"""The server's part of draft-geng-acme-public-key-07."""

import hashlib
import hmac
import json
import logging
from dataclasses import replace

import pytest
from asn1crypto import core, x509
from cryptography.hazmat.primitives import serialization

from authority.admin import listing
from authority.pki import proofs, publickeys
from authority.pki.signing import Signer
from authority.storage import audit
from tests.support import vectors
from tests.support.ca_client import (
    ML_DSA,
    ML_KEM,
    OIDS,
    SLH_DSA,
    Key,
    Order,
    b64,
    failure,
    member,
    race,
    raw_spki,
    sequence,
    unb64,
    until,
)

# The small SLH-DSA sets take seconds to sign, so they run once and not on each database.
SLOW = [kind for kind in SLH_DSA if kind.endswith("s")]
QUICK = [
    kind for kind in ["p256", "p384", "ed25519", "rsa2048", *ML_KEM, *ML_DSA, *SLH_DSA] if kind not in SLOW
]
KEM, EC = Key("ml-kem-768"), Key()
both_modes = pytest.mark.parametrize("key", [KEM, EC], ids=["kem", "signature"])


def check_enrollment(client, name, kind):
    key = Key(kind)
    tbs = x509.Certificate.load(client.enroll(name, key=key))["tbs_certificate"]
    assert key.spki in tbs.dump()
    extensions = {each["extn_id"].native: each["extn_value"].native for each in tbs["extensions"]}
    assert extensions["subject_alt_name"] == [name]
    assert extensions["key_usage"] == {"key_encipherment" if kind in ML_KEM else "digital_signature"}


@pytest.mark.parametrize("kind", QUICK)
def test_each_key_type_is_certified_byte_for_byte(client, name, kind):
    check_enrollment(client, name, kind)


@pytest.mark.parametrize("kind", [*SLOW, "rsa3072"])
def test_the_slow_key_types_are_certified_too(start_ca, name, kind):
    check_enrollment(member(start_ca(), name), name, kind)


def test_the_ca_expects_the_proofs_of_the_known_answers(monkeypatch):
    checked = []
    for vector in vectors("proofs.json"):
        dialect, raw = proofs.DIALECTS[vector["dialect"]], vector["raw_newOrder"].encode()
        key = publickeys.parse(unb64(json.loads(raw)["popKey"]))
        order_hash, material = hashlib.sha256(raw).digest(), vector.get("popNonce")
        if key.kind.is_kem:
            known = bytes.fromhex(vector["shared_secret"]), unb64(vector["challenge_ciphertext"])
            monkeypatch.setattr(publickeys.PublicKey, "encapsulate", lambda _, known=known: known)
            material = proofs.pose(dialect, key, order_hash)[1]
        checked.append(proofs.holds(dialect, key, order_hash, material, unb64(vector["proof"])))
    assert checked == [True] * 8


@both_modes
def test_the_order_echoes_the_key_and_every_authorization_has_a_fresh_challenge_for_it(client, name, key):
    orders = [client.order(name, f"b.{name}", key=key) for _ in range(2)]
    assert orders[0].raw == orders[1].raw
    for order in orders:
        assert (order.first["popKey"], order.first["popKeyAccepted"]) == (b64(key.spki), True)
    challenges = [order.challenge(position=position) for order in orders for position in (0, 1)]
    member, other, size = (
        ("challenge_ciphertext", "popNonce", 1088) if key is KEM else ("popNonce", "challenge_ciphertext", 32)
    )
    assert len({each[member] for each in challenges}) == len({each["url"] for each in challenges}) == 4
    for each in challenges:
        assert (each["key"], each["status"], len(unb64(each[member]))) == (b64(key.spki), "pending", size)
        assert b64(unb64(each[member])) == each[member]
        assert other not in each


def test_a_valid_authorization_is_not_reused_by_the_next_order(client, name):
    client.enroll(name, key=EC)
    assert client.order(name, key=EC).authorization()["status"] == "pending"


def kem_with(first_bytes):
    return raw_spki(OIDS["ml-kem-768"], first_bytes + KEM.public[len(first_bytes) :])


def compressed():
    form = serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    curve = core.ObjectIdentifier("1.2.840.10045.3.1.7").dump()
    return raw_spki("1.2.840.10045.2.1", EC.secret.public_key().public_bytes(*form), curve)


def rsa_with(bits=2048, exponent=65537, oid="1.2.840.113549.1.1.1", parameters=b"\5\0"):
    numbers = sequence(core.Integer(2**bits - 1).dump(), core.Integer(exponent).dump())
    return raw_spki(oid, numbers, parameters)


BAD_KEYS = {
    "padded": b64(EC.spki) + "==",
    "white space": b64(EC.spki)[:40] + "\n" + b64(EC.spki)[40:],
    "standard alphabet": b64(KEM.spki).replace("-", "+").replace("_", "/"),
    "not text": 7,
    "null": None,
    "empty": "",
    "too long": "A" * 5000,
    "trailing byte": b64(EC.spki + b"\0"),
    "long-form length": b64(b"\x30\x81" + EC.spki[1:]),
    "indefinite length": b64(b"\x30\x80" + EC.spki[2:] + b"\0\0"),
    "unused bits": b64(EC.spki[:25] + b"\1" + EC.spki[26:]),
    "off the curve": b64(EC.spki[:-32] + bytes(32)),
    "compressed point": b64(compressed()),
    "hybrid point": b64(EC.spki[:26] + bytes([6 + EC.spki[-1] % 2]) + EC.spki[27:]),
    "x25519": b64(raw_spki("1.3.101.110", bytes(range(32)))),
    "small-order ed25519": b64(
        raw_spki(
            OIDS["ed25519"], bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")
        )
    ),
    "parameters present": b64(raw_spki(OIDS["ml-kem-768"], KEM.public, b"\5\0")),
    "longer oid": b64(raw_spki(OIDS["ml-kem-768"] + ".1", KEM.public)),
    "other parameter set": b64(raw_spki(OIDS["ml-kem-512"], KEM.public)),
    "oid of table 1": b64(raw_spki("2.16.840.1.101.3.4.3.1", bytes(1312))),
    "first coefficient is q": b64(kem_with(b"\x01\x0d\x00")),
    "second coefficient is q": b64(kem_with(b"\x00\x10\xd0")),
    "rsa 1024": b64(rsa_with(1024)),
    "rsa 16384": b64(rsa_with(16384)),
    "rsa exponent 3": b64(rsa_with(exponent=3)),
    "rsa without null": b64(rsa_with(parameters=b"")),
    "rsassa-pss": b64(rsa_with(oid="1.2.840.113549.1.1.10", parameters=b"")),
}


@pytest.mark.parametrize("fault", BAD_KEYS)
def test_a_bad_key_is_refused_in_each_dialect_and_leaves_no_order(client, name, fault):
    before = client.post(f"{client.kid}/orders").json
    client.ask(name, key=EC, popKey=BAD_KEYS[fault])[0].refused("badPublicKey", "popKey")
    client.ask(name, key=EC, popKey=BAD_KEYS[fault], dialect="pop-01")[0].refused("badPopKey", "popKey")
    assert client.post(f"{client.kid}/orders").json == before


def test_the_largest_coefficient_below_q_is_accepted(client, name):
    assert client.ask(name, popKey=b64(kem_with(b"\x00\x0d\xd0")))[0].status == 201


def test_the_account_key_is_refused(client, name):
    client.ask(name, key=client.key)[0].refused("badPublicKey", "account key")
    client.ask(name, key=client.key, dialect="pop-01")[0].refused("badPopKey", "account key")


def test_two_pop_keys_are_refused(client, name):
    raw = client.ask(name, key=EC)[1].decode().replace("{", f'{{"popKey":"{b64(KEM.spki)}",', 1)
    client.post(client.directory["newOrder"], raw.encode()).refused("malformed", "twice")


def test_a_ciphertext_of_the_wrong_length_aborts_the_order(ca, name, monkeypatch):
    client = member(ca, name)
    monkeypatch.setattr(publickeys.PublicKey, "encapsulate", lambda _: (bytes(32), bytes(1087)))
    client.ask(name, key=KEM)[0].refused("serverInternal")
    assert client.post(f"{client.kid}/orders").json == {"orders": []}


@both_modes
@pytest.mark.parametrize("reserialised", [False, True])
def test_the_proof_is_bound_to_the_bytes_that_were_received(client, name, key, reserialised):
    names = f'"\\u0069dentifiers":[{{"value":"{name}","type":"dns"}}]'
    raw = f'{{ "popKey" :"{b64(key.spki)}",\n{names}, "x":1.0e0}}\n'.encode()
    order = Order(client, key, client.post(client.directory["newOrder"], raw), raw)
    if reserialised:
        order.raw = json.dumps(json.loads(raw), separators=(",", ":")).encode()
    assert order.prove(order.challenge()).json["status"] == ("invalid" if reserialised else "valid")


def signed_part(order, challenge):
    return b"ACME-pk-01-sig v1:" + unb64(challenge["popNonce"]) + hashlib.sha256(order.raw).digest()


def unextracted(order, challenge):
    secret = KEM.scheme.decaps(KEM.secret, unb64(challenge["challenge_ciphertext"]))
    return hmac.digest(secret, hashlib.sha256(order.raw).digest(), "sha256")


WRONG_PROOFS = {
    "another signing key": (EC, lambda order, challenge: Key().prove(challenge, order.raw)),
    "another kem key": (KEM, lambda order, challenge: Key("ml-kem-768").prove(challenge, order.raw)),
    "no prefix": (EC, lambda order, challenge: EC.sign(signed_part(order, challenge)[18:])),
    "ecdsa in der": (EC, lambda order, challenge: EC.sign(signed_part(order, challenge), x509_form=True)),
    "rsa pkcs1": (Key("rsa2048"), lambda order, c: order.key.sign(signed_part(order, c), x509_form=True)),
    "ml-dsa context": (Key("ml-dsa-44"), lambda order, c: order.key.secret.sign(signed_part(order, c), b"x")),
    "slh-dsa other message": (Key("slh-dsa-sha2-128f"), lambda order, _: order.key.sign(b"other")),
    "no hkdf": (KEM, unextracted),
    "short mac": (KEM, lambda order, challenge: KEM.prove(challenge, order.raw)[:16]),
    "empty": (KEM, lambda *_: b""),
    "pop-01 signature": (EC, lambda order, challenge: EC.prove(challenge, order.raw, "pop-01")),
    "pop-01 mac": (KEM, lambda order, challenge: KEM.prove(challenge, order.raw, "pop-01")),
    "-05 signature": (
        EC,
        lambda order, c: EC.sign(f"ACME-pk-01\0{c['popNonce']}.{order.client.key.thumbprint}.x".encode()),
    ),
    "the other authorization's": (KEM, lambda order, _: KEM.prove(order.challenge(position=1), order.raw)),
}


@pytest.mark.parametrize("fault", WRONG_PROOFS)
def test_a_wrong_proof_ends_the_whole_order_and_there_is_no_second_try(ca, client, name, fault):
    key, forge = WRONG_PROOFS[fault]
    order = client.order(name, f"b.{name}", key=key)
    challenge, other = order.challenge(), order.challenge(position=1)
    assert failure(order.prove(challenge, forge(order, challenge)).json) == "badPoP"
    assert failure(order.fetch()) == "badPoP"
    order.prove(challenge).refused("malformed", "one try")
    order.prove(other).refused("malformed", "one try")
    assert order.authorization()["status"] == order.challenge(position=1)["status"] == "invalid"
    order.finalize().refused("orderNotReady", status=403)
    assert "certificate" not in order.fetch()


def test_a_proof_that_was_accepted_is_refused_when_sent_again(client, name):
    order = client.order(name, key=EC)
    challenge = order.challenge()
    response = order.prove(challenge)
    assert response.json["status"] == "valid"
    assert "validated" in response.json
    assert f'<{order.first["authorizations"][0]}>;rel="up"' in response.headers.get_all("Link")
    order.prove(challenge).refused("malformed")
    assert order.status == "ready"


def test_racing_proofs_get_one_try_between_them(ca, client, name):
    order = client.order(name, key=EC)
    challenge = order.challenge()
    twins = [client.twin() for _ in range(6)]
    replies = race(*(lambda twin=twin: twin.post(challenge["url"], {"proof": "AAAA"}) for twin in twins))
    assert sorted(reply.status for reply in replies) == [200] + [400] * 5


@pytest.mark.parametrize("answer", [{}, {"proof": 7}, {"proof": "AA=="}])
def test_an_answer_without_a_readable_proof_is_malformed(client, name, answer):
    order = client.order(name, key=EC)
    client.post(order.challenge()["url"], answer).refused("malformed", "proof")
    assert order.status == "pending"


def test_the_mac_is_compared_in_constant_time(monkeypatch):
    key, compared = publickeys.parse(KEM.spki), []
    material = proofs.pose(proofs.PK01, key, bytes(32))[1]
    monkeypatch.setattr(hmac, "compare_digest", lambda *pair: compared.append(pair) or "its verdict")
    assert proofs.holds(proofs.PK01, key, bytes(32), material, b"x") == "its verdict"
    assert [len(side) for side in compared[0]] == [32, 32]


def test_the_order_is_ready_only_when_every_proof_is_in(client, name):
    order = client.order(name, f"b.{name}", key=KEM)
    order.finalize().refused("orderNotReady")
    order.prove(order.challenge())
    order.finalize().refused("orderNotReady")
    order.prove(order.challenge(position=1))
    assert order.finalize().json["status"] == "valid"
    order.finalize().refused("orderNotReady", "valid")


def test_finalize_takes_an_empty_object_and_nothing_else(client, name):
    order = client.order(name, key=EC)
    order.prove_all()
    order.finalize(EC.csr(name)).refused("malformed", "csr")
    for payload in (b"", b"[]", {"csr": None}, {"other": 1}):
        client.post(order.first["finalize"], payload).refused("malformed")
    assert order.status == "ready"
    assert order.certificate()


def test_a_certificate_that_would_hold_another_key_is_not_issued(ca, client, name, monkeypatch):
    order, sign = client.order(name, key=EC), Signer.sign_certificate
    order.prove_all()
    monkeypatch.setattr(
        Signer, "sign_certificate", lambda self, asked: sign(self, replace(asked, spki=KEM.spki))
    )
    order.finalize().refused("serverInternal", "proven key")
    assert [f"dns:{name}"] not in [each["identifiers"] for each in ca.certificates()]


def test_an_order_without_a_key_needs_a_csr(client, name):
    order = client.order(name)
    assert not {"popKey", "popKeyAccepted"} & order.first.keys()
    order.finalize().refused("malformed", "csr")


def test_a_ca_without_pk01_says_so_and_never_ignores_the_key(start_ca, name):
    client = member(start_ca('proofs = ["csr"]'), name)
    assert client.directory["meta"]["popSupported"] is False
    for dialect in ("pk-01", "pop-01", "pk-01-05"):
        client.ask(name, key=EC, dialect=dialect)[0].refused("popNotSupported", status=400)


def test_a_ca_that_requires_a_proof_refuses_an_order_without_a_key(start_ca, name):
    member(start_ca('proofs = ["pk-01"]'), name).ask(name)[0].refused("popNotSupported")


def test_switching_pk01_off_ends_its_open_orders_for_good(new_ca, name):
    ca = new_ca()
    client = member(ca, name)
    pending, ready, plain = client.order(name, key=EC), client.order(name, key=EC), client.order(name)
    ready.prove_all()
    ca.restart('proofs = ["csr"]')
    ca.restart("")
    assert failure(pending.fetch()) == failure(ready.fetch()) == "popNotSupported"
    assert plain.status == "ready"


def test_a_challenge_expires_with_its_authorization_even_if_the_clock_goes_back(new_ca, clock, name):
    client = member(new_ca(clock=clock), name)
    pending, ready = client.order(name, key=EC), client.order(name, key=EC)
    challenge = pending.challenge()
    ready.prove_all()
    clock.now += 86400
    ready.finalize().refused("orderNotReady", "invalid")
    assert (pending.authorization()["status"], pending.challenge()["status"]) == ("expired", "invalid")
    clock.now -= 86400
    pending.prove(challenge).refused("malformed")
    assert pending.status == ready.status == "invalid"


def test_an_order_survives_a_restart_at_every_step(new_ca, name):
    ca = new_ca()
    order = member(ca, name).order(name, key=KEM)
    ca.restart()
    order.prove_all()
    ca.restart()
    url = order.finalize().json["certificate"]
    ca.restart()
    assert order.fetch()["certificate"] == url
    assert order.client.post(url).body.count(b"BEGIN CERTIFICATE") == 2


def on_disk(ca):
    return b"".join(file.read_bytes() for file in ca.folder.glob("authority.db*"))


@pytest.mark.parametrize("ending", ["valid", "invalid", "expired", "deactivated", "account closed"])
def test_proof_material_leaves_the_database_file_and_its_log(start_ca, clock, name, ending):
    ca = start_ca(clock=clock)
    client = member(ca, name)
    orders = [client.order(name, key=key) for key in (EC, KEM)]
    signing, kem = (order.challenge() for order in orders)
    proof = KEM.prove(kem, orders[1].raw)
    kept = [signing["popNonce"].encode(), b64(hashlib.sha256(proof).digest()).encode()]
    assert all(each in on_disk(ca) for each in kept)
    for secret in (KEM.mac_key(kem, "pk-01"), proof):
        assert not any(form in on_disk(ca) for form in (secret, secret.hex().encode(), b64(secret).encode()))
    for order in orders:
        if ending in ("valid", "invalid"):
            order.prove(order.challenge(), None if ending == "valid" else b"wrong")
        elif ending == "deactivated":
            client.post(order.first["authorizations"][0], {"status": "deactivated"})
    if ending == "account closed":
        client.post(client.kid, {"status": "deactivated"})
    clock.now += 86400 if ending == "expired" else 0
    until(lambda: not any(each in on_disk(ca) for each in kept))


def test_the_audit_log_has_each_proof_and_issuance_and_no_nonce(ca, client, name, caplog, monkeypatch):
    caplog.set_level(logging.INFO, audit.log.name)
    monkeypatch.setattr(audit.log, "handlers", [caplog.handler])
    monkeypatch.setattr(audit.log, "propagate", False)
    good, bad = client.order(name, key=EC), client.order(name, key=EC)
    nonces = [order.challenge()["popNonce"] for order in (good, bad)]
    good.prove_all()
    good.finalize()
    bad.prove(bad.challenge(), b"wrong")
    with ca.open() as opened:
        entries = passed, issued, failed = list(listing.audit_log(opened, 3))
    assert [entry["event"] for entry in entries] == ["challenge_valid", "issued", "challenge_invalid"]
    assert passed["challenge_hash"] == hashlib.sha256(unb64(nonces[0])).hexdigest()
    assert passed["order_hash"] == hashlib.sha256(good.raw).hexdigest()
    assert passed["key"] == issued["key"] == hashlib.sha256(EC.spki).hexdigest()
    assert (passed["key_type"], issued["issuer"], failed["error"]) == ("p256", 1, "badPoP")
    assert good.url.endswith(issued["order"])
    logged = json.dumps([entries, [record.fields for record in caplog.records]])
    assert logged.count(passed["challenge_hash"]) == 2
    assert not any(nonce in logged or unb64(nonce).hex() in logged for nonce in nonces)
