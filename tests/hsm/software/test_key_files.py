"""Key files in every form that tools write."""

import random

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, mldsa, mlkem, rsa, x25519
from cryptography.hazmat.primitives.serialization import pkcs12
from pqcrypto.sign import ml_dsa_44, ml_dsa_65, ml_dsa_87

from hsm import HsmError, SigningKey, der
from hsm.algorithms import algorithm, names
from hsm.errors import BadInput
from hsm.software import SoftwareBackend, postquantum
from hsm.userfiles.pem import blocks, to_pem
from tests.support import vectors

LEVELS = ["ML-KEM-512", "ML-KEM-768", "ML-KEM-1024"]
PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER
PKCS8, LEGACY = serialization.PrivateFormat.PKCS8, serialization.PrivateFormat.TraditionalOpenSSL
P256 = ec.generate_private_key(ec.SECP256R1())

load = SoftwareBackend().open


def plain(key, encoding=PEM, form=PKCS8):
    return key.private_bytes(encoding, form, serialization.NoEncryption())


def spki_of(key):
    return key.public_key().public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def pkcs8(name, private):
    return der.sequence(der.unsigned(b""), algorithm(name).key_id, der.element(4, private))


def octets(value):
    return der.element(4, value)


@pytest.mark.parametrize("form", ["pkcs8_seed", "pkcs8_expanded", "pkcs8_both"])
@pytest.mark.parametrize("level", LEVELS)
def test_the_published_ml_kem_keys_load_and_are_written_as_the_seed(level, form):
    example = {
        name: bytes.fromhex(value) for name, value in vectors("ml-kem-x509-examples.json")[level].items()
    }
    ciphertext, secret = postquantum.pqcrypto(algorithm(level)).encaps(example["spki"][22:])
    for data in (example[form], to_pem("PRIVATE KEY", example[form])):
        key = load(data)
        assert (key.spki, key.decapsulate(ciphertext)) == (example["spki"], secret)
    written = blocks(SoftwareBackend().record(key))[0][1]
    assert written == example[form if form == "pkcs8_expanded" else "pkcs8_seed"]


@pytest.mark.parametrize(
    ("form", "at"),
    [
        ("pkcs8_both", -1),
        ("pkcs8_both", 40),
        ("pkcs8_expanded", 100),
        ("pkcs8_expanded", -100),
        ("pkcs8_expanded", -40),
    ],
)
def test_an_inconsistent_ml_kem_key_is_refused(form, at):
    data = bytearray.fromhex(vectors("ml-kem-x509-examples.json")["ML-KEM-768"][form])
    data[at] ^= 0x44
    with pytest.raises(BadInput, match="disagree"):
        load(bytes(data))


@pytest.mark.parametrize("library", [ml_dsa_44, ml_dsa_65, ml_dsa_87], ids=["44", "65", "87"])
def test_an_expanded_ml_dsa_key_gives_its_public_key_and_signs(library):
    level, (public, expanded) = library.ALGORITHM[-2:], library.keygen()
    key = load(pkcs8(f"ml-dsa-{level}", octets(expanded)))
    assert key.spki.endswith(public)
    assert serialization.load_der_public_key(key.spki).verify(key.sign(b"message"), b"message") is None
    for at in (5, 70, 200, -1):
        damaged = bytearray(expanded)
        damaged[at] ^= 1
        with pytest.raises(BadInput, match="damaged"):
            load(pkcs8(f"ml-dsa-{level}", octets(bytes(damaged))))


def test_both_forms_of_an_ml_dsa_key_must_agree():
    from dilithium_py.ml_dsa import ML_DSA_65

    seed = bytes(range(32))
    expanded = ML_DSA_65.key_derive(seed)[1]
    key = load(pkcs8("ml-dsa-65", der.sequence(octets(seed), octets(expanded))))
    assert SoftwareBackend().record(key) == plain(mldsa.MLDSA65PrivateKey.from_seed_bytes(seed))
    for pair in ((bytes(32), expanded), (seed, expanded[:40] + b"?" + expanded[41:])):
        with pytest.raises(BadInput, match="disagree"):
            load(pkcs8("ml-dsa-65", der.sequence(*map(octets, pair))))


@pytest.mark.parametrize(
    "data",
    [
        plain(P256, DER),
        plain(P256, DER, LEGACY),
        to_pem("EC PARAMETERS", der.oid("1.2.840.10045.3.1.7")) + plain(P256, PEM, LEGACY),
        b"Bag Attributes\r\n  name: caf\xe9\r\n" + plain(P256).replace(b"\n", b" \r\n   ") + b"Thanks!",
        plain(P256).decode().encode("utf-16"),
        plain(P256).decode().encode("utf-16-be"),
        plain(P256).replace(b"\n", b" "),
    ],
    ids=["der", "sec1", "ecparam", "pasted", "utf-16", "utf-16 without a mark", "one line"],
)
def test_a_classical_key_loads_however_it_was_saved(data):
    assert load(data).spki == spki_of(P256)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (P256.private_bytes(PEM, PKCS8, serialization.BestAvailableEncryption(b"x")), "is encrypted"),
        (P256.private_bytes(PEM, LEGACY, serialization.BestAvailableEncryption(b"x")), "is encrypted"),
        (plain(P256) * 2, "2 private keys"),
        (plain(P256)[:-40], "line 1: the PRIVATE KEY block is cut short"),
        (plain(P256).replace(b"MI", b"M!", 1), "not base64"),
        (to_pem("PUBLIC KEY", spki_of(P256)), "only a PUBLIC KEY"),
        (to_pem("TSS2 PRIVATE KEY", b"x"), "tpm: URI"),
        (spki_of(P256), "not a private key"),
        (plain(rsa.generate_private_key(65537, 1024)), "1024 bits"),
        (plain(ec.generate_private_key(ec.SECP256K1())), "secp256k1"),
        (plain(x25519.X25519PrivateKey.generate()), "cannot be enrolled"),
        (pkcs8("ml-kem-768", der.element(0x80, bytes(63))), "has 63 bytes"),
        (pkcs8("ml-kem-768", octets(bytes(63))), "has 63 bytes, not 2400"),
        (pkcs8("ml-dsa-44", der.sequence(octets(bytes(32)), octets(b""))), "disagree"),
        (b"", "no private key"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_will_not_do_is_named_with_the_cause(tmp_path, data, reason):
    (tmp_path / "key").write_bytes(data)
    with pytest.raises(BadInput, match=f"^{tmp_path}/key: .*{reason}"):
        SoftwareBackend(tmp_path / "key").existing()


def test_damage_anywhere_in_a_key_file_is_never_a_crash():
    rng, refused = random.Random(1), 0
    for name in ("p256", "ed25519", "ml-kem-768", "ml-dsa-44", "slh-dsa-sha2-128f"):
        encoded = blocks(SoftwareBackend().record(SoftwareBackend().generate(algorithm(name))))[0][1]
        for at in range(len(encoded)):
            try:
                load(encoded[:at] + rng.randbytes(1) + encoded[at + 1 :])
            except BadInput:
                refused += 1
    assert refused > 100


def test_a_missing_pqcrypto_is_named(monkeypatch):
    monkeypatch.setitem(__import__("sys").modules, "pqcrypto.sign.slh_dsa_sha2_128f", None)
    with pytest.raises(BadInput, match="pip install pqcrypto"):
        SoftwareBackend().generate(algorithm("slh-dsa-sha2-128f"))


def test_a_ciphertext_of_the_wrong_length_is_an_error():
    with pytest.raises(HsmError, match="1087 bytes, not 1088"):
        SoftwareBackend().generate(algorithm("ml-kem-768")).decapsulate(bytes(1087))


def test_key_types_are_found_in_any_spelling():
    assert [algorithm(name.upper().replace("-", "_")).name for name in names()] == names()
    assert algorithm("P-256").name == "p256"


def test_a_back_end_that_leaves_out_rsas_x509_signature_fails_rather_than_sending_pss():
    class Partial(SigningKey):
        def sign(self, message):
            return b"pss"

    with pytest.raises(NotImplementedError):
        Partial(algorithm("rsa2048"), b"").sign_x509(b"message")


def test_an_unknown_key_type_is_refused_with_the_known_ones():
    with pytest.raises(HsmError, match=r"(?s)'kyber' is not a key type.*ml-kem-768"):
        algorithm("kyber")


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("p256", "prime256v1 secp256r1 nistp256 EC:prime256v1 ec-256 ecc256 ecdsa ES256 ecdsa-p256"),
        ("p384", "secp384r1 ec384 ES384"),
        ("p521", "secp521r1 ES512"),
        ("ed25519", "EdDSA EC:edwards25519"),
        ("rsa2048", "rsa RSA:2048 2048"),
        ("rsa4096", "rsa:4096 4096"),
        ("ml-kem-768", "MLKEM768 id-alg-ml-kem-768"),
        ("ml-dsa-65", "id-ml-dsa-65"),
    ],
)
def test_key_types_are_found_by_the_names_that_other_tools_use(ours, theirs):
    assert {algorithm(name).name for name in theirs.split()} == {ours}


@pytest.mark.parametrize("name", ["secp256k1", "ES256K", "brainpoolP256r1", "x25519", "rsa1024", "kyber768"])
def test_another_algorithm_with_a_like_name_is_refused(name):
    with pytest.raises(BadInput, match="is not a key type"):
        algorithm(name)


@pytest.mark.parametrize("first", [0x04, 0x30, 0x80, 0x55])
def test_a_bare_seed_is_told_by_its_length_even_if_it_begins_like_der(first):
    for name, size, peer in (
        ("ml-dsa-44", 32, mldsa.MLDSA44PrivateKey),
        ("ml-kem-768", 64, mlkem.MLKEM768PrivateKey),
    ):
        seed = bytes((first, size - 2)) + bytes(range(size - 2))
        for private in (seed, octets(seed)):
            assert load(pkcs8(name, private)).spki == spki_of(peer.from_seed_bytes(seed))


@pytest.mark.parametrize("name", ["ml-kem-512", "ml-dsa-44", "slh-dsa-sha2-128f"])
def test_an_expanded_key_may_be_bare_or_have_its_public_key_appended(name):
    kind = algorithm(name)
    public, expanded = postquantum.pqcrypto(kind).keygen()
    for private in (expanded, octets(expanded), expanded + public, octets(expanded + public)):
        assert load(pkcs8(name, private)).spki == kind.spki(public)
    with pytest.raises(BadInput, match="disagree"):
        load(pkcs8(name, octets(expanded + bytes(len(public)))))


def test_a_der_key_may_end_in_a_line_end_and_a_pkcs12_archive_is_named():
    assert load(plain(P256, DER) + b"\r\n").spki == spki_of(P256)
    with pytest.raises(BadInput, match="openssl pkcs12"):
        load(pkcs12.serialize_key_and_certificates(b"", P256, None, None, serialization.NoEncryption()))
