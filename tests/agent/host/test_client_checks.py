"""A real CA's replies are damaged on the way, one check at a time."""

import datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from agent.core.acme.replies import Response
from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import EnrollError
from agent.host import generate_key
from hsm.software import postquantum
from tests.support.agent import invited

OTHER_KEY = b64url(generate_key("p256").spki).decode()
KEM, SIGNER = "ml-kem-768", "p256"


def in_challenge(change):
    """Alter the proof challenge of the last authorization only: the first must not be answered either."""

    def alter(authorization):
        if not authorization["identifier"]["value"].startswith("meter"):
            for challenge in authorization["challenges"]:
                change(challenge)

    return "challenges", alter


def setting(**members):
    return in_challenge(lambda challenge: challenge.update(members))


def without(member):
    return in_challenge(lambda challenge: challenge.pop(member))


def encoded(size):
    return b64url(bytes(size)).decode()


def second_challenge(authorization):
    authorization["challenges"] *= 2


def no_challenge_for_last(authorization):
    if authorization["identifier"]["value"].startswith("z."):
        authorization["challenges"] = []


def drop_pop_identifier(order):
    order["identifiers"] = [each for each in order["identifiers"] if each["type"] != "pop"]


IN_BOTH = {
    "popSupported false": (
        KEM,
        ("meta", lambda d: d["meta"].update(popSupported=False)),
        "cannot certify an ML-KEM",
    ),
    "popSupported as text": (
        KEM,
        ("meta", lambda d: d["meta"].update(popSupported="true")),
        "offers neither",
    ),
    "another popKey": (KEM, ("popKey", lambda o: o.update(popKey=OTHER_KEY)), "popKey"),
    "padded popKey": (SIGNER, ("popKey", lambda o: o.update(popKey=o["popKey"] + "==")), "popKey"),
    "no popKey": (KEM, ("popKey", lambda o: o.pop("popKey")), "popKey"),
    "another identifier": (
        KEM,
        ("finalize", lambda o: o["identifiers"][0].update(value="evil.example")),
        "other identifiers",
    ),
    "foreign authorization": (
        KEM,
        ("challenges", lambda a: a["identifier"].update(value="evil.example")),
        "not in the order",
    ),
    "another challenge key": (KEM, setting(key=OTHER_KEY), "for another key"),
    "no challenge key": (SIGNER, without("key"), "for another key"),
    "nonce and ciphertext": (KEM, setting(popNonce=encoded(32)), "no `popNonce`"),
    "ciphertext for a signer": (
        SIGNER,
        setting(challenge_ciphertext=encoded(1088)),
        "no `challenge_ciphertext`",
    ),
    "no ciphertext": (KEM, without("challenge_ciphertext"), "must have `challenge_ciphertext`"),
    "no nonce": (SIGNER, without("popNonce"), "must have `popNonce`"),
    "short ciphertext": (KEM, setting(challenge_ciphertext=encoded(1087)), "1087 bytes, not 1088"),
    "long ciphertext": (KEM, setting(challenge_ciphertext=encoded(1568)), "1568 bytes, not 1088"),
    "short nonce": (SIGNER, setting(popNonce=encoded(15)), "15 bytes"),
    "padded nonce": (SIGNER, setting(popNonce=encoded(32) + "="), "not base64url"),
    "kdf_version 2": (KEM, setting(kdf_version=2), "kdf_version 2"),
    "kdf_version true": (KEM, setting(kdf_version=True), "kdf_version True"),
    "two challenges": (KEM, ("challenges", second_challenge), "one .*challenge"),
    "no challenge": (KEM, ("challenges", lambda a: a.update(challenges=[])), "challenge"),
    "http url": (KEM, ("finalize", lambda o: o.update(authorizations=["http://127.0.0.1:1/"])), "not https"),
}
FAULTS = {
    **{
        f"{dialect}: {fault}": (dialect, *row)
        for dialect in ("pk-01", "pop-01")
        for fault, row in IN_BOTH.items()
    },
    "pk-01: no popKeyAccepted": (
        "pk-01",
        KEM,
        ("popKey", lambda o: o.pop("popKeyAccepted")),
        "did not accept",
    ),
    "pk-01: popKeyAccepted 1": (
        "pk-01",
        SIGNER,
        ("popKey", lambda o: o.update(popKeyAccepted=1)),
        "did not accept",
    ),
    "pk-01: one without challenge": (
        "pk-01",
        KEM,
        ("challenges", no_challenge_for_last),
        "exactly one pk-01",
    ),
    "pop-01: no pop identifier": ("pop-01", KEM, ("popKey", drop_pop_identifier), "pop identifier"),
    "pop-01: 33-byte nonce": ("pop-01", SIGNER, setting(popNonce=encoded(33)), "33 bytes, not 32"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_no_proof_is_sent_after_a_failed_check(agent, ca, wire, name, fault):
    dialect, key_type, damage, reason = FAULTS[fault]
    agent.enroll(key_type=key_type, proof=dialect, id=[name, f"z.{name}"])
    live, issued = agent.live_files(), len(ca.certificates())
    wire.log.clear()
    wire.rewrite(*damage)
    with pytest.raises(EnrollError, match=reason):
        agent.renew(force=True)
    assert wire.sent("proof") == wire.sent("finalize") == wire.sent("csr") == []
    assert (agent.live_files(), len(ca.certificates())) == (live, issued)


def test_kdf_version_1_is_accepted(agent, wire, name):
    wire.rewrite(*setting(kdf_version=1))
    assert agent.enroll(key_type=KEM, id=[f"z.{name}"])


def test_a_nonce_with_spare_bits_is_accepted(agent, wire, name):
    def spare_bits(challenge):
        nonce = challenge["popNonce"]
        challenge["popNonce"] = nonce[:-1] + chr(ord(nonce[-1]) + 1)
        assert b64url_decode(challenge["popNonce"]) == b64url_decode(nonce)

    wire.rewrite(*in_challenge(spare_bits))
    assert agent.enroll(id=[f"z.{name}"])


def test_an_all_zero_secret_gives_no_proof(agent, wire, monkeypatch):
    monkeypatch.setattr(postquantum._Kem, "_decapsulate", lambda *_: bytearray(32))
    with pytest.raises(Exception, match="all-zero secret"):
        agent.enroll(key_type=KEM)
    assert wire.sent("proof") == []


@pytest.mark.parametrize("as_problem", [False, True])
def test_a_refused_proof_is_reported_and_the_next_order_is_new(agent, ca, wire, name, as_problem):
    issued = len(ca.certificates())
    wire.rewrite(*setting(challenge_ciphertext=encoded(1088)))
    if as_problem:
        problem = b'{"type": "urn:ietf:params:acme:error:badPoP", "detail": "no"}'
        wire.before = lambda e: setattr(
            e, "response", Response(400, {}, problem) if e.kind == "proof" else None
        )
    with pytest.raises(EnrollError, match="badPoP"):
        agent.enroll(key_type=KEM, id=[f"z.{name}"])
    assert (len(wire.sent("proof")), len(ca.certificates()), agent.live_files()) == (1, issued, {})
    wire.before = wire.after = None
    assert agent.renew(force=True)
    assert len({exchange.payload for exchange in wire.sent("newOrder")}) == 2


def test_a_token_that_is_a_path_is_refused(start_ca, wire, tmp_path, name):
    from tests.support.agent import Agent
    from tests.support.ca import validation

    (tmp_path / "www").mkdir()
    agent = Agent(
        tmp_path / "state",
        start_ca(validation("127.0.0.1:1", ["http-01"])),
        id=[name],
        webroot=tmp_path / "www",
    )
    wire.rewrite("challenges", lambda a: [c.update(token="../../../" + "a" * 30) for c in a["challenges"]])
    with pytest.raises(EnrollError, match="`token` is not"):
        agent.enroll()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["state", "www"]
    assert wire.sent("proof") == []


def pem(certificates):
    return b"".join(certificate.public_bytes(serialization.Encoding.PEM) for certificate in certificates)


def forged(chain, key=None, names=None, issuer_is_ca=True, leaf_is_ca=False, issuer_name=None):
    """A chain like this one, from an issuer of our own making."""
    leaf, signer = chain[0], ec.generate_private_key(ec.SECP256R1())
    now, name = datetime.datetime.now(datetime.UTC), x509.Name.from_rfc4514_string("CN=Another CA")
    sans = x509.SubjectAlternativeName(map(x509.DNSName, names)) if names is not None else None

    def build(issuer, subject, public, is_ca):
        builder = x509.CertificateBuilder(issuer, subject, public, 7, now, now + datetime.timedelta(days=1))
        return builder.add_extension(x509.BasicConstraints(is_ca, None), True)

    new = build(name, leaf.subject, key or leaf.public_key(), leaf_is_ca)
    new = new.add_extension(
        sans or leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value, False
    )
    top = build(issuer_name or name, name, signer.public_key(), issuer_is_ca)
    return pem(certificate.sign(signer, hashes.SHA256()) for certificate in (new, top))


def flipped(certificate):
    encoded = bytearray(certificate.public_bytes(serialization.Encoding.DER))
    encoded[-3] ^= 1
    return x509.load_der_x509_certificate(bytes(encoded))


CHAINS = {
    "another key": (
        lambda c, n: forged(c, key=ec.generate_private_key(ec.SECP256R1()).public_key()),
        "another key",
    ),
    "an extra name": (lambda c, n: forged(c, names=[n, f"z.{n}", "evil.example"]), "not asked for"),
    "a missing name": (lambda c, n: forged(c, names=[n]), "does not name z"),
    "a bad leaf signature": (lambda c, n: pem([flipped(c[0]), *c[1:]]), "certificate 1 of the chain"),
    "a bad issuer signature": (lambda c, n: pem([c[0], flipped(c[1])]), "trusted root"),
    "our root's name only": (lambda c, n: forged(c, issuer_name=c[-1].issuer), "trusted root"),
    "an issuer that is no CA": (lambda c, n: forged(c, issuer_is_ca=False), "certificate 1 of the chain"),
    "a leaf that is a CA": (lambda c, n: forged(c, leaf_is_ca=True), "is a CA certificate"),
    "a private key": (
        lambda c, n: pem(c) + b"-----BEGIN PRIVATE KEY-----\nAA==\n-----END PRIVATE KEY-----\n",
        "cannot be read",
    ),
    "too many": (lambda c, n: pem(c * 4), "cannot be read"),
    "cut short": (lambda c, n: pem(c)[:-200], "cannot be read"),
    "nothing": (lambda c, n: b"", "cannot be read"),
}


@pytest.mark.parametrize("fault", CHAINS)
def test_a_bad_chain_does_not_go_live(tmp_path, ca, wire, name, fault):
    agent = invited(tmp_path, ca, name, id=[name, f"z.{name}"])
    agent.enroll()
    live, (damage, reason) = agent.live_files(), CHAINS[fault]

    def after(exchange):
        if exchange.response.body.startswith(b"-----BEGIN"):
            exchange.response.body = damage(x509.load_pem_x509_certificates(exchange.response.body), name)

    wire.after = after
    with pytest.raises(EnrollError, match=reason):
        agent.renew(force=True)
    assert agent.live_files() == live
    wire.after = None
    assert agent.renew(force=True)
