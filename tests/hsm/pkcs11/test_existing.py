"""Tokens and keys that other tools set up."""

import datetime
import itertools

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from pkcs11 import Attribute, KeyType, ObjectClass
from pkcs11.attributes import AttributeMapper, handle_bytes
from pkcs11.util.ec import encode_named_curve_parameters
from pkcs11.util.x509 import decode_x509_certificate

from hsm import HsmError
from hsm.algorithms import algorithm
from hsm.errors import BadInput
from tests.support.tokens import PIN, add_softhsm_token

P256 = algorithm("p256")
CKA_PUBLIC_KEY_INFO = 0x129
KEY, OTHER = (ec.derive_private_key(number, ec.SECP256R1()) for number in (1001, 1002))
ON_P256 = {Attribute.KEY_TYPE: KeyType.EC, Attribute.EC_PARAMS: encode_named_curve_parameters("secp256r1")}


def spki(key):
    return key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def private(key, more=()):
    value = key.private_numbers().private_value.to_bytes(32)
    return {Attribute.CLASS: ObjectClass.PRIVATE_KEY, Attribute.VALUE: value, **ON_P256, **dict(more)}


def public(key, prefix=b"\x04\x41"):
    return {Attribute.CLASS: ObjectClass.PUBLIC_KEY, Attribute.EC_POINT: prefix + spki(key)[-65:], **ON_P256}


def certificate(key):
    name, day = x509.Name.from_rfc4514_string("CN=old"), datetime.datetime(2020, 1, 1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, day, day)
    return decode_x509_certificate(builder.sign(key, hashes.SHA256()).public_bytes(Encoding.DER))


def store(token, *objects, key_id=b"\x00\xff", label=b"tls"):
    mapper = AttributeMapper()
    for name in (CKA_PUBLIC_KEY_INFO, Attribute.LABEL):
        mapper.register_handler(name, *handle_bytes)
    with token.session(user_pin=PIN, attribute_mapper=mapper) as session:
        for template in objects:
            session.create_object(
                {Attribute.TOKEN: True, Attribute.ID: key_id, Attribute.LABEL: label, **template}
            )


@pytest.mark.parametrize("name", ["object=tls", "id=%00%ff", "id=%00%FF;object=Certificate;type=cert"])
def test_the_users_key_is_found_and_never_deleted(softhsm, start, name):
    store(softhsm, private(KEY), public(KEY))
    store(softhsm, private(OTHER), public(OTHER), key_id=b"\x00", label=b"tls2")
    backend = start(softhsm.uri(name))
    record = backend.record(backend.existing())
    backend.delete(record)
    backend.sweep([])
    assert backend.open(record).spki == spki(KEY)


@pytest.mark.parametrize("prefix", [b"", b"\x04\x41"], ids=["raw", "der"])
def test_a_point_that_begins_like_der_is_read_in_both_forms(softhsm, start, prefix):
    keys = (ec.derive_private_key(number, ec.SECP256R1()) for number in itertools.count(1))
    key = next(key for key in keys if spki(key)[-65:].startswith(b"\x04\x3f"))
    store(softhsm, private(key), public(key, prefix))
    assert start(softhsm.uri("object=tls")).existing().spki == spki(key)


@pytest.mark.parametrize(
    "objects",
    [
        [private(KEY, {CKA_PUBLIC_KEY_INFO: spki(KEY)})],
        [private(KEY), certificate(KEY)],
        [private(KEY), public(OTHER), certificate(OTHER), certificate(KEY)],
    ],
    ids=["public-key-info", "certificate", "stale-objects-first"],
)
def test_without_a_public_key_object_the_public_half_is_found_elsewhere(softhsm, start, objects):
    store(softhsm, *objects)
    assert start(softhsm.uri("object=tls")).existing().spki == spki(KEY)


@pytest.mark.parametrize(
    ("objects", "message"),
    [
        ([], "is not in the token"),
        ([public(OTHER)], "belongs to another key"),
        ([certificate(OTHER)], "belongs to another key"),
    ],
)
def test_a_public_half_that_does_not_pair_is_refused(softhsm, start, objects, message):
    store(softhsm, private(KEY), *objects)
    with pytest.raises(HsmError, match=message):
        start(softhsm.uri("object=tls")).existing()


def test_an_ml_kem_key_beside_another_keys_public_half_is_refused(nss, start):
    with nss.session() as session:
        template = {Attribute.PARAMETER_SET: 2}
        pairs = [session.generate_keypair(KeyType.ML_KEM, store=True, public_template=template) for _ in "ab"]
        pairs[0][0][Attribute.ID] = pairs[1][1][Attribute.ID] = b"\x01"
    with pytest.raises(HsmError, match="belongs to another key"):
        start(nss.uri("id=%01")).existing()


def test_an_rsa_key_needs_no_public_object(softhsm, start):
    with softhsm.session() as session:
        half, _ = session.generate_keypair(KeyType.RSA, 2048, label="tls", store=True)
        modulus = int.from_bytes(half[Attribute.MODULUS])
        half.destroy()
    expected = rsa.RSAPublicNumbers(65537, modulus).public_key()
    found = start(softhsm.uri("object=tls")).existing()
    assert found.spki == expected.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)


def test_an_edwards_curve_may_be_given_by_name(softhsm, start):
    with softhsm.session() as session:
        template = {Attribute.EC_PARAMS: b"\x13\x0cedwards25519"}
        half, _ = session.generate_keypair(
            KeyType.EC_EDWARDS, label="tls", store=True, public_template=template
        )
        expected = ed25519.Ed25519PublicKey.from_public_bytes(half[Attribute.EC_POINT][-32:])
    expected.verify(start(softhsm.uri("object=tls")).existing().sign(b"message"), b"message")


def test_a_key_that_wants_the_pin_for_each_signature_signs(softhsm, start):
    store(softhsm, private(KEY, {Attribute.ALWAYS_AUTHENTICATE: True}), public(KEY))
    signature = start(softhsm.uri("object=tls")).existing().sign_x509(b"message")
    KEY.public_key().verify(signature, b"message", ec.ECDSA(hashes.SHA256()))


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({Attribute.SIGN: False}, "does not allow .* to sign"),
        ({Attribute.EC_PARAMS: encode_named_curve_parameters("secp256k1")}, "cannot be enrolled"),
    ],
)
def test_a_key_that_cannot_serve_is_refused_with_the_reason(softhsm, start, more, message):
    store(softhsm, private(KEY, more), public(KEY))
    with pytest.raises(BadInput, match=message):
        start(softhsm.uri("object=tls")).existing()


def test_a_label_that_is_not_utf_8_is_kept_as_bytes(softhsm, start):
    store(softhsm, private(KEY), public(KEY), label=b"cl\xe9")
    backend = start(softhsm.uri("object=cl%E9"))
    assert backend.open(backend.record(backend.existing())).spki == spki(KEY)


def test_two_matching_keys_are_listed_and_refused(softhsm, start):
    store(softhsm, private(KEY), key_id=b"\x01")
    store(softhsm, private(OTHER), key_id=b"\x02")
    with pytest.raises(BadInput, match=r"2 keys match.*\n.*id=%01;object=tls, pkcs11:id=%02;object=tls"):
        start(softhsm.uri("object=tls")).existing()


@pytest.mark.parametrize("name", ["id=00ff", "id=%00%FF;object=other", "object=TLS", "object=tls%20"])
def test_a_near_miss_lists_the_keys_instead_of_making_another(softhsm, start, name):
    store(softhsm, private(KEY), public(KEY))
    with pytest.raises(BadInput, match=r"no key matches.*\nThe token has: pkcs11:id=%00%FF;object=tls"):
        start(softhsm.uri(name)).existing()


def test_a_new_label_is_given_to_new_keys_which_never_count_as_existing(softhsm, start, caplog):
    store(softhsm, private(KEY), public(KEY))
    backend = start(softhsm.uri("object=web"))
    for _ in range(3):
        assert backend.existing() is None
        record = backend.record(backend.generate(P256))
    assert caplog.text.count("the token has pkcs11:id=%00%FF;object=tls") == 1
    assert [label for _, label, _ in softhsm.objects()].count("web") == 6
    pasted = record.decode().strip() + "?" + softhsm.uri().partition("?")[2]
    with pytest.raises(BadInput, match="made for one order"):
        start(pasted).existing()


def test_a_uri_must_match_exactly_one_token(softhsm, start):
    add_softhsm_token("second token")
    with pytest.raises(BadInput, match=r"2 tokens match.*\n.*token=second%20token"):
        start(softhsm.uri().replace("token=device", "")).generate(P256)
    with pytest.raises(BadInput, match=r"no token matches pkcs11:token=Device.*\n.*token=device"):
        start(softhsm.uri().replace("token=device", "token=Device")).generate(P256)
    assert softhsm.objects() == []


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "does not say which module"),
        ("?module-path=/no/such.so", "cannot load the module /no/such.so"),
        (f"?module-path={__file__}", "cannot load the module"),
        ("?module-path=libm.so.6", "cannot load the module"),
        ("?module-name=no-such-module", "no module named"),
    ],
)
def test_without_a_module_there_is_an_error_and_no_software_key(start, query, message):
    with pytest.raises(BadInput, match=message):
        start(f"pkcs11:token=device{query}").generate(P256)


def test_a_module_is_found_by_name_and_shared_with_its_other_spellings(softhsm, start):
    by_path = start(softhsm.uri())
    key = by_path.generate(P256)
    assert start(f"pkcs11:?module-name=softhsm2&pin-value={PIN}").open(by_path.record(key)).spki == key.spki


@pytest.mark.parametrize("name", ["", "object=TLS", "id=%00%FF;object=new", "id=%07;object=new"])
def test_a_lasting_key_needs_a_name_that_nothing_else_has(softhsm, start, name):
    store(softhsm, private(KEY), public(KEY))
    store(softhsm, public(OTHER), key_id=b"\x07", label=b"peer")
    before = softhsm.objects()
    with pytest.raises(BadInput, match="already has" if name else "does not name"):
        start(softhsm.uri(name)).generate_lasting(P256)
    assert softhsm.objects() == before


def test_deleting_by_name_takes_one_pair_and_leaves_its_certificate(softhsm, start):
    store(softhsm, private(KEY), public(KEY), certificate(KEY))
    store(softhsm, private(OTHER), public(OTHER), key_id=b"\x01")
    with pytest.raises(BadInput, match="2 keys match"):
        start(softhsm.uri("object=tls")).delete_named()
    start(softhsm.uri("id=%00%FF")).delete_named()
    assert [(kind, key_id) for kind, _, key_id in softhsm.objects()] == [
        ("CERTIFICATE", b"\x00\xff"),
        ("PRIVATE_KEY", b"\x01"),
        ("PUBLIC_KEY", b"\x01"),
    ]


def test_a_uri_that_names_no_key_deletes_none(softhsm, start):
    store(softhsm, private(KEY), public(KEY))
    with pytest.raises(BadInput, match="names no key"):
        start(softhsm.uri()).delete_named()
    assert len(softhsm.objects()) == 2


def test_a_stored_key_whose_name_has_since_been_doubled_is_refused(softhsm, start):
    store(softhsm, private(KEY), public(KEY))
    backend = start(softhsm.uri("object=tls"))
    record = backend.record(backend.existing())
    backend.close()
    store(softhsm, private(OTHER))
    with pytest.raises(BadInput, match="2 keys are named"):
        backend.open(record)
