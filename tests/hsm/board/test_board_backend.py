import ast
import itertools
import os
import random
import subprocess
from hashlib import sha256

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key
from kyber_py.ml_kem import ML_KEM_512, ML_KEM_768, ML_KEM_1024

from firmware_shims import mlkem, p256
from hsm.algorithms import algorithm
from hsm.board import BoardBackend, imported_record, private_scalar
from hsm.errors import BadInput, HsmError
from tests.support import released
from tests.support.p256 import ORDER, encoded, public_point, signature
from tests.support.runtimes import KERNEL_RUNTIMES, RUNTIMES, run_on

COMMON = ["hsm/board/*.py", "firmware_shims/hmac.py"]
COMMON += [f"hsm/{name}.py" for name in ("algorithms", "der", "errors", "keys")]
P256, ML_KEM = "firmware_shims/p256/*.py", "firmware_shims/mlkem/*.py"
SEED = bytes(range(64))
# The type's byte in a record, and another implementation.
KEMS = {"ml-kem-512": (1, ML_KEM_512), "ml-kem-768": (2, ML_KEM_768), "ml-kem-1024": (3, ML_KEM_1024)}
PRELUDE = """
        from hsm import HsmError
        from hsm.algorithms import algorithm
        from hsm.board import BoardBackend
"""

everywhere = pytest.mark.parametrize("runtime", RUNTIMES)


def source(*draws):
    remaining = itertools.cycle(draws)
    return lambda size: next(remaining)[:size]


@everywhere
def test_a_p256_key_signs_again_after_it_is_stored(runtime):
    script = """
        backend = BoardBackend(lambda size: data.pop())
        key = backend.generate(algorithm("p256"))
        record = backend.record(key)
        key.close()
        report((key.held, key.spki, record, backend.open(record).sign_x509(b"message")))
    """
    draws = [random.Random(i).randbytes(256) for i in range(2)]
    [(held, spki, record, signature)] = run_on(runtime, PRELUDE + script, [*COMMON, P256], draws)
    load_der_public_key(spki).verify(signature, b"message", ec.ECDSA(SHA256()))
    assert (held, record[:2], len(record)) == ("flash", b"\1\0", 66)


@everywhere
@pytest.mark.parametrize("name", KEMS)
def test_a_stored_ml_kem_seed_decapsulates(runtime, name):
    code, peer = KEMS[name]
    public = peer.key_derive(SEED)[0]
    secret, ciphertext = peer.encaps(public)
    script = """
        key = BoardBackend().open(data[0])
        report((key.held, key.algorithm.name, key.spki, bytes(key.decapsulate(data[1]))))
    """
    found = run_on(runtime, PRELUDE + script, [*COMMON, ML_KEM], (bytes((1, code)) + SEED, ciphertext))
    assert found == [("flash", name, algorithm(name).spki(public), secret)]


@pytest.mark.parametrize("runtime", ["cpython", "unix"])
def test_keys_from_the_systems_random_source_differ(runtime):
    script = """
        backend = BoardBackend()
        for _ in range(2):
            record = backend.record(backend.generate(algorithm("ml-kem-512")))
            report(record[2:34])
            report(record[34:])
    """
    assert len(set(run_on(runtime, PRELUDE + script, [*COMMON, ML_KEM]))) == 4


@pytest.mark.parametrize(("present", "wanted"), [(P256, "ml-kem-768"), (ML_KEM, "p256")])
def test_a_board_without_the_kernel_says_so(present, wanted):
    script = """
        try:
            BoardBackend().generate(algorithm(data))
        except HsmError as error:
            report(str(error))
    """
    [message] = run_on("unix", PRELUDE + script, [*COMMON, present], wanted)
    assert f"lacks the code for {wanted}" in message


def test_a_type_that_boards_lack_is_refused_with_the_choices():
    with pytest.raises(BadInput, match=r"cannot hold ed25519 keys.\nUse one of: p256, ml-kem-512"):
        BoardBackend().generate(algorithm("ed25519"))


@pytest.mark.parametrize(
    "record",
    [b"", b"\1", b"\1\0" + SEED[1:], b"\1\0" + SEED + b"\0", b"\2\0" + SEED, b"\1\4" + SEED, bytes(66)],
    ids=["empty", "no type", "short", "long", "later version", "later type", "erased"],
)
def test_a_damaged_or_later_record_is_refused(record):
    with pytest.raises(HsmError, match="damaged, or a later release"):
        BoardBackend().open(record)


GOOD = random.Random(0).randbytes(256)
BROKEN_SOURCES = {
    "zeros": [bytes(256)],
    "ones": [b"\xff" * 256],
    "the same bytes each time": [GOOD],
    "a stuck word": [b"\xde\xad\xbe\xef" * 64, b"\xef\xde\xad\xbe" * 64],
    "few values": [bytes(random.Random(i).choices(range(16), k=256)) for i in range(2)],
    "sticks after the sample": [GOOD, bytes(256)],
    "runs dry": [GOOD, GOOD[:8]],
}


@pytest.mark.parametrize("draws", BROKEN_SOURCES.values(), ids=BROKEN_SOURCES)
def test_a_broken_random_source_makes_no_key(draws):
    with pytest.raises(HsmError, match="random source"):
        BoardBackend(source(*draws)).generate(algorithm("p256"))


def test_a_random_source_that_fails_makes_no_key(monkeypatch):
    def fail(size):
        raise OSError(5)

    monkeypatch.setattr(os, "urandom", fail)
    with pytest.raises(HsmError, match="random source"):
        BoardBackend().generate(algorithm("p256"))


@pytest.fixture
def generated(monkeypatch):
    """The seed and the private key, if it hands one out, of each time that a kernel expands a seed."""
    calls = []

    def public_key(level, seed, real=mlkem.public_key):
        calls.append((seed, b""))
        return real(level, seed)

    def derive(seed, real=p256.derive):
        calls.append((seed, real(seed)))
        return calls[-1][1]

    monkeypatch.setattr(mlkem, "public_key", public_key)
    monkeypatch.setattr(p256, "derive", derive)
    return calls


def test_decapsulation_makes_no_expanded_key_and_no_second_public_key(generated, monkeypatch):
    monkeypatch.delattr(mlkem, "keygen")
    key = BoardBackend().generate(algorithm("ml-kem-512"))
    secret, ciphertext = ML_KEM_512.encaps(key.spki[-800:])
    assert key.decapsulate(ciphertext) == secret
    assert BoardBackend().open(BoardBackend().record(key), key.spki).decapsulate(ciphertext) == secret
    assert len(generated) == 1


@pytest.mark.parametrize("spki", [b"", algorithm("ml-kem-512").spki(bytes(800))], ids=["empty", "another"])
def test_an_ml_kem_key_refuses_a_public_key_that_is_not_its_own(spki):
    with pytest.raises(HsmError, match="does not match its public key"):
        BoardBackend().open(b"\1\1" + SEED, spki).decapsulate(bytes(768))


def test_a_scalar_is_derived_once_and_wiped_with_its_key(generated):
    key = BoardBackend().open(b"\1\0" + SEED)
    assert key.sign(b"one") != key.sign(b"two")
    key.close()
    assert [any(private) for _, private in generated] == [False]


@pytest.fixture(scope="module")
def released_keys():
    """For each type, a record that release 0.1.0 made, its public key, and a signature or a shared secret."""
    script = """
from hsm.algorithms import algorithm
from hsm.board import BoardBackend
for name in sys.argv[1:]:
    key = BoardBackend().generate(algorithm(name))
    result = key.sign(b"message") if name == "p256" else key.decapsulate(bytes(key.algorithm.ciphertext_size))
    print((BoardBackend().record(key), key.spki, bytes(result)))
"""
    printed = subprocess.check_output(released.python(script, "p256", *KEMS), text=True)
    return [ast.literal_eval(line) for line in printed.splitlines()]


@pytest.mark.parametrize("runtime", KERNEL_RUNTIMES)
def test_keys_that_the_first_release_stored_work_as_they_did(runtime, released_keys):
    script = """
        for record in data:
            key = BoardBackend().open(record)
            size = key.algorithm.ciphertext_size
            result = key.decapsulate(bytes(size)) if size else key.sign(b"message")
            report((record, key.spki, bytes(result)))
    """
    records = [record for record, _, _ in released_keys]
    assert len(records) == 4
    assert run_on(runtime, PRELUDE + script, [*COMMON, P256, ML_KEM], records) == released_keys


@pytest.mark.parametrize(
    ("name", "use"),
    [("p256", lambda key: key.sign(b"message")), ("ml-kem-512", lambda key: key.decapsulate(bytes(768)))],
)
def test_a_closed_key_is_wiped_and_refuses_to_work(generated, name, use):
    backend = BoardBackend()
    key = backend.generate(algorithm(name))
    [(seed, private)] = generated
    assert any(seed)
    key.close()
    assert not any(seed)
    assert not any(private)
    for action in (use, backend.record):
        with pytest.raises(HsmError, match="closed"):
            action(key)


@pytest.mark.parametrize("code", [0, 1])
def test_opening_a_key_computes_nothing_until_its_public_key_is_asked_for(generated, code):
    record = bytes((1, code)) + SEED
    key = BoardBackend().open(record)
    assert generated == []
    assert BoardBackend().open(record, key.spki).spki == key.spki
    assert len(generated) == 1


def test_signing_computes_no_public_key(monkeypatch):
    monkeypatch.delattr(p256, "public_point")
    assert len(BoardBackend().open(b"\1\0" + SEED).sign(b"message")) == 64


def test_the_scalar_of_a_record_belongs_to_its_public_key():
    record = b"\1\0" + SEED
    assert BoardBackend().open(record).spki.endswith(public_point(private_scalar(record)))
    with pytest.raises(HsmError, match="ml-kem-768, not p256"):
        private_scalar(b"\1\2" + SEED)


@everywhere
def test_an_imported_scalar_signs_as_the_key_that_it_came_from(runtime):
    script = """
        from hsm.board import imported_record, private_scalar
        record = imported_record(data)
        key = BoardBackend().open(record)
        report((record, bytes(private_scalar(record)), key.spki[-65:], key.sign(b"message")))
    """
    scalar = SEED[:32]
    expected = (
        b"\1\x80" + scalar,
        scalar,
        public_point(scalar),
        signature(scalar, sha256(b"message").digest()),
    )
    assert run_on(runtime, PRELUDE + script, [*COMMON, P256], scalar) == [expected]


@pytest.mark.parametrize("scalar", [b"", SEED[:31], SEED[:33], SEED, bytes(32), encoded(ORDER)])
def test_what_is_no_scalar_is_neither_imported_nor_used(scalar):
    with pytest.raises(BadInput, match="not a P-256 private key"):
        imported_record(scalar)
    with pytest.raises(HsmError, match="damaged"):
        private_scalar(b"\1\x80" + scalar)


@pytest.mark.parametrize("runtime", ["cpython", "unix"])
def test_a_source_with_any_short_period_is_refused_and_a_sound_one_is_not(runtime):
    script = """
        def accepted(period, phase, gap):
            stream, at = data[:period] * (4000 // period + 1), [phase]
            def draw(size):
                at[0] += size + gap
                return stream[at[0] - size : at[0]]
            try:
                return bool(BoardBackend(draw)._pool())
            except HsmError as error:
                assert "repeats itself" in str(error)
        report([period for period in range(1, 1017) if accepted(period, period % 7, 0)])
        report([period for period in range(1, 762) if accepted(period, 0, period * 5 % 101)])
        report([phase for phase in range(93) if accepted(93, phase, 0)])
        report([phase for phase in range(0, 2900, 10) if not accepted(4000, phase, 0)])
    """
    assert run_on(runtime, PRELUDE + script, COMMON, random.Random(93).randbytes(4000)) == [[]] * 4


def test_a_source_that_falls_into_a_period_after_the_sample_is_refused():
    with pytest.raises(HsmError, match="repeats itself"):
        BoardBackend(source(GOOD, random.Random(1).randbytes(93) * 3)).generate(algorithm("p256"))
