"""Seeded property tests of the parsers that boards need, each beside a library."""

import datetime
import email.utils
import random

import cbor2
import pytest
from asn1crypto import core, parser
from cryptography import x509
from cryptography.hazmat.primitives.serialization import load_der_public_key
from josepy import JWK, JWS

from agent.core import cbor, timestamps
from agent.core.acme import jws
from agent.core.encoding import b64url
from agent.core.holder.certificate import Certificate
from agent.core.holder.csr import build_csr
from agent.core.holder.local import certified_key
from hsm import der
from hsm.algorithms import algorithm
from hsm.software import SoftwareBackend
from tests.support import vectors

CASES = 3000


def random_value(rng, depth=3):
    size = rng.choice((0, 1, 23, 24, 255, 256, 70000)) if rng.random() < 0.05 else rng.randrange(6)
    makers = [
        lambda: rng.choice((1, -1)) * rng.getrandbits(rng.choice((4, 5, 8, 16, 32))),
        lambda: rng.randbytes(size),
        lambda: "".join(rng.choices("a\0\u00e9\u20ac\U0001f511", k=size)),
        lambda: rng.choice((True, False, None)),
        lambda: [random_value(rng, depth - 1) for _ in range(rng.randrange(4))],
        lambda: {
            rng.choice(("a", "bb", 1, 30)): random_value(rng, depth - 1) for _ in range(rng.randrange(4))
        },
    ]
    return rng.choice(makers if depth else makers[:4])()


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(min(len(data), 400) + 1)
        data[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
    return bytes(data)


def test_cbor_agrees_with_cbor2_and_never_misreads_damage():
    rng, refused = random.Random(1), 0
    for _ in range(CASES):
        value = random_value(rng)
        encoded = cbor2.dumps(value)
        assert cbor.loads(encoded) == cbor2.loads(cbor.dumps(value)) == value
        assert len(cbor.dumps(value)) == len(encoded)
        damaged = mutated(rng, encoded)
        try:
            ours = cbor.loads(damaged)
        except ValueError:
            refused += 1
        else:
            assert ours == cbor2.loads(damaged)
    assert CASES // 4 < refused < CASES


def test_der_agrees_with_asn1crypto_and_never_misreads_damage():
    rng, refused = random.Random(2), 0
    for _ in range(CASES):
        parts = [
            core.OctetString(
                rng.randbytes(rng.choice((0, 5, 127, 128, 256, 66000)) // rng.choice((1, 99)))
            ).dump()
            for _ in range(rng.randrange(3))
        ]
        encoded = parser.emit(0, 1, 16, b"".join(parts))
        assert (der.sequence(*parts), der.children(encoded)) == (encoded, parts)
        damaged = mutated(rng, encoded)
        try:
            children = der.children(damaged)
        except ValueError:
            refused += 1
        else:
            assert (
                b"".join(parser.emit(*parser.parse(c, strict=True)[:3], parser.parse(c)[4]) for c in children)
                == parser.parse(damaged)[4]
            )
    assert CASES // 4 < refused < CASES


def test_oids_and_integers_agree_with_asn1crypto():
    rng = random.Random(3)
    for _ in range(CASES):
        dotted = ".".join(map(str, [2] + [rng.getrandbits(rng.choice((3, 7, 8, 40))) for _ in range(4)]))
        number = rng.getrandbits(rng.choice((1, 7, 8, 255, 256)))
        assert der.oid(dotted) == core.ObjectIdentifier(dotted).dump()
        assert der.unsigned(number.to_bytes(33)) == core.Integer(number).dump()


def test_a_certificate_reads_as_in_cryptography_and_damage_is_a_value_error():
    rng, example = random.Random(4), vectors("ml-kem-x509-examples.json")["ML-KEM-768"]
    encoded = bytes.fromhex(example["certificate"])
    ours, theirs = Certificate(encoded), x509.load_der_x509_certificate(encoded)
    assert (ours.not_after, int.from_bytes(ours.serial)) == (
        theirs.not_valid_after_utc.timestamp(),
        theirs.serial_number,
    )
    assert certified_key(encoded).hex() == example["spki"]
    refused = 0
    for _ in range(CASES):
        for read in (Certificate, certified_key):
            try:
                read(mutated(rng, encoded))
            except ValueError:
                refused += 1
    assert refused > CASES


def test_times_agree_with_datetime():
    rng = random.Random(5)
    for _ in range(CASES):
        seconds = rng.randrange(2**33)
        zone = datetime.timezone(datetime.timedelta(minutes=rng.randrange(-720, 720)))
        assert timestamps.from_rfc3339(datetime.datetime.fromtimestamp(seconds, zone).isoformat()) == seconds
        assert timestamps.from_http_date(email.utils.formatdate(seconds, usegmt=True)) == seconds


@pytest.mark.parametrize("key_type", ["p256", "p384", "p521", "ed25519", "rsa2048", "ml-dsa-44"])
def test_cryptography_verifies_our_csr(key_type):
    key = SoftwareBackend().generate(algorithm(key_type))
    request = x509.load_der_x509_csr(build_csr(key, [("dns", "a.example"), ("ip", "2001:db8::7")]))
    assert request.is_signature_valid
    assert [str(name.value) for name in request.extensions[0].value] == ["a.example", "2001:db8::7"]


@pytest.mark.parametrize("key_type", ["p256", "p384", "p521", "rsa2048"])
def test_josepy_verifies_our_jws_and_thumbprint(key_type):
    key = SoftwareBackend().generate(algorithm(key_type))
    message = JWS.json_loads(jws.signed(key, "https://ca.example", b"{}", "n", None))
    theirs: JWK = message.signature.combined.jwk
    assert message.verify()
    assert theirs.key.public_numbers() == load_der_public_key(key.spki).public_numbers()
    assert jws.thumbprint(key) == b64url(theirs.thumbprint()).decode()
