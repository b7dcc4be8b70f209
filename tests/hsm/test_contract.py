"""What every back end must do, for each key type it has. Results are checked by other implementations."""

import hmac
import importlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest
from asn1crypto import core
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, utils
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import load_der_public_key

from hsm import HsmError, KemKey, SigningKey
from hsm.algorithms import algorithm, names
from hsm.backends import open_backend
from hsm.board import BoardBackend
from tests.support.tokens import nss, softhsm  # noqa: F401
from tests.support.tpm import make_swtpm, swtpm, tpm_factory  # noqa: F401

RSA = ["rsa2048", "rsa3072", "rsa4096"]
EC_AND_RSA = ["p256", "p384", "p521", *RSA]

# back end: {key type: how it is held}
HOLDS = {
    "software": dict.fromkeys(names(), "file"),
    "softhsm": dict.fromkeys([*EC_AND_RSA, "ed25519"], "token"),
    "nss": dict.fromkeys([*EC_AND_RSA, "ml-kem-768", "ml-kem-1024"], "token"),
    "swtpm": dict.fromkeys(names(), "sealed") | dict.fromkeys(set(EC_AND_RSA) - {"rsa4096"}, "tpm"),
    "board": dict.fromkeys(["p256", "ml-kem-512", "ml-kem-768", "ml-kem-1024"], "flash"),
}
CASES = [(place, name) for place, types in HOLDS.items() for name in types]
SIGNERS = [case for case in CASES if not case[1].startswith("ml-kem")]
KEMS = [case for case in CASES if case[1].startswith("ml-kem")]
ONE_OF_EACH = [case for case in CASES if case[1] in ("p256", "ml-kem-768")]

CURVES = {
    "p256": ("secp256r1", hashes.SHA256(), 32),
    "p384": ("secp384r1", hashes.SHA384(), 48),
    "p521": ("secp521r1", hashes.SHA512(), 66),
}
# The last arcs of the OIDs under 2.16.840.1.101.3.4, from NIST's register.
NIST_ARCS = {
    **{f"ml-kem-{level}": f"4.{arc}" for arc, level in enumerate((512, 768, 1024), 1)},
    **{f"ml-dsa-{level}": f"3.{arc}" for arc, level in enumerate((44, 65, 87), 17)},
    **{
        f"slh-dsa-sha2-{s}": f"3.{arc}"
        for arc, s in enumerate(("128s", "128f", "192s", "192f", "256s", "256f"), 20)
    },
}
MESSAGE = bytes(range(256)) * 9  # longer than a TPM takes in one piece


@pytest.fixture
def start(request, place, tmp_path):
    """Starts the back end, as each run of the agent does."""
    where = None
    if place in ("softhsm", "nss"):
        where = request.getfixturevalue(place).uri()
    elif place == "swtpm":
        where = request.getfixturevalue(place).uri
    with ExitStack() as stack:
        yield lambda: stack.enter_context(
            closing(BoardBackend() if place == "board" else open_backend(where, tmp_path))
        )


def pqcrypto(name, spki):
    """pqcrypto's module for the key type, and the raw public key."""
    info = core.Sequence.load(spki, strict=True)
    assert info[0].contents == core.ObjectIdentifier("2.16.840.1.101.3.4." + NIST_ARCS[name]).dump()
    package = "kem" if name.startswith("ml-kem") else "sign"
    return importlib.import_module(f"pqcrypto.{package}.{name.replace('-', '_')}"), info[1].contents[1:]


def verify(name, spki, signature, message, x509=False):
    if name in NIST_ARCS:
        module, public = pqcrypto(name, spki)
        assert module.verify(public, message, signature) is not False
        return
    public = load_der_public_key(spki)
    if name in CURVES:
        curve, digest, size = CURVES[name]
        assert public.curve.name == curve
        if not x509:
            assert len(signature) == 2 * size
            signature = utils.encode_dss_signature(*map(int.from_bytes, (signature[:size], signature[size:])))
        public.verify(signature, message, ec.ECDSA(digest))
    elif name in RSA:
        assert f"rsa{public.key_size}" == name
        scheme = padding.PKCS1v15() if x509 else padding.PSS(padding.MGF1(hashes.SHA256()), 32)
        public.verify(signature, message, scheme, hashes.SHA256())
    else:
        assert len(public.public_bytes_raw()) == 32
        public.verify(signature, message)


def encapsulate(name, spki):
    module, public = pqcrypto(name, spki)
    return module.encaps(public)


def proof(secret, label, message):
    return hmac.digest(HKDF(hashes.SHA256(), 32, None, label).derive(secret), message, "sha256")


def exercise(name, key):
    if isinstance(key, KemKey):
        ciphertext, secret = encapsulate(name, key.spki)
        assert key.confirm(ciphertext, b"label", MESSAGE) == proof(secret, b"label", MESSAGE)
    else:
        verify(name, key.spki, key.sign(MESSAGE), MESSAGE)


def made_and_reopened(start, place, name):
    backend = start()
    made = backend.generate(algorithm(name))
    spki, record = made.spki, backend.record(made)
    made.close()
    backend.close()
    backend = start()
    key = backend.open(record)
    assert (key.spki, key.algorithm.name, key.held) == (spki, name, HOLDS[place][name])
    assert made.held == key.held
    return key


@pytest.mark.parametrize(("place", "name"), SIGNERS)
def test_a_stored_key_signs_after_a_restart(start, place, name):
    key = made_and_reopened(start, place, name)
    assert isinstance(key, SigningKey)
    assert not isinstance(key, KemKey)
    verify(name, key.spki, key.sign(MESSAGE), MESSAGE)
    if not name.startswith("slh-dsa"):  # slow, and the same operation
        verify(name, key.spki, key.sign_x509(b"x"), b"x", x509=True)


@pytest.mark.parametrize(("place", "name"), KEMS)
def test_a_stored_key_decapsulates_after_a_restart(start, place, name):
    key = made_and_reopened(start, place, name)
    assert not isinstance(key, SigningKey)
    ciphertext, secret = encapsulate(name, key.spki)
    assert key.decapsulate(ciphertext) == secret
    for label in (b"ACME-pk-01-KEM v1", b"ACME-pop-01-KEM v1"):
        assert key.confirm(ciphertext, label, MESSAGE[:32]) == proof(secret, label, MESSAGE[:32])


@pytest.mark.parametrize(("place", "name"), KEMS)
def test_a_damaged_ciphertext_is_rejected_implicitly_and_a_wrong_length_openly(start, place, name):
    key = start().generate(algorithm(name))
    ciphertext, secret = encapsulate(name, key.spki)
    damaged = bytes([ciphertext[0] ^ 1]) + ciphertext[1:]
    assert key.decapsulate(damaged) == key.decapsulate(damaged) != secret
    for wrong in (b"", ciphertext[:-1], ciphertext + b"\0"):
        with pytest.raises(HsmError, match=f"not {len(ciphertext)}"):
            key.decapsulate(wrong)
        with pytest.raises(HsmError, match=f"not {len(ciphertext)}"):
            key.confirm(wrong, b"label", b"message")


@pytest.mark.parametrize(("place", "name"), ONE_OF_EACH)
def test_each_key_is_new_and_deleting_one_leaves_the_other(start, place, name):
    backend = start()
    old, new = backend.generate(algorithm(name)), backend.generate(algorithm(name))
    assert old.spki != new.spki
    assert backend.existing() is None
    record = backend.record(old)
    backend.delete(record)
    backend.delete(record)
    exercise(name, backend.open(backend.record(new)))


@pytest.mark.parametrize(("place", "name"), ONE_OF_EACH)
def test_a_damaged_record_is_an_error_for_the_user(start, place, name):
    backend = start()
    record = backend.record(backend.generate(algorithm(name)))
    for damaged in (b"", record[: len(record) // 2], b"\xff" * len(record)):
        with pytest.raises(HsmError):
            backend.open(damaged)


@pytest.mark.parametrize(("place", "name"), [case for case in ONE_OF_EACH if case[0] != "board"])
def test_back_ends_work_side_by_side_in_threads(start, place, name):
    def work(backend):
        key = backend.generate(algorithm(name))
        for _ in range(3):
            exercise(name, key)
        backend.close()
        return key.spki

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(work, [start() for _ in range(4)]))) == 4


@pytest.mark.parametrize("place", [place for place, types in HOLDS.items() if len(types) < len(names())])
def test_every_other_key_type_is_refused_with_those_on_offer(start, place):
    backend = start()
    for name in set(names()) - set(HOLDS[place]):
        with pytest.raises(HsmError) as refusal:
            backend.generate(algorithm(name))
        assert all(offered in str(refusal.value) for offered in HOLDS[place])


@pytest.mark.parametrize("place", ["softhsm", "nss", "swtpm"])
def test_a_probe_lists_just_the_key_types_that_work(start, place):
    [device] = start().probe()
    assert device["key_types"] == HOLDS[place]
