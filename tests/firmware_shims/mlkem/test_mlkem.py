import hashlib
import importlib
import os
import random

import pytest
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey, MLKEM1024PrivateKey

from tests.support import cortex_m
from tests.support.boards import run_script, source
from tests.support.mlkem import BUILDS, KYBER_PY, MODULES, nist, run

KEYGEN = """
    from firmware_shims.mlkem import keygen
    for level, seed in data:
        ek, dk = keygen(level, seed)
        report((ek, bytes(dk)))
"""
DECAPSULATE = """
    from firmware_shims.mlkem import decapsulate
    for level, dk, ciphertext in data:
        report(bytes(decapsulate(level, dk, ciphertext)))
"""


def flip(data, bit):
    return (int.from_bytes(data, "little") ^ 1 << bit).to_bytes(len(data), "little")


@pytest.mark.parametrize("build", BUILDS)
def test_nist_key_generation_vectors(build):
    cases = nist("ML-KEM-keyGen-FIPS203.json", ("d", "z", "ek", "dk"))
    assert run(build, KEYGEN, [(level, d + z) for level, d, z, _, _ in cases]) == [case[3:] for case in cases]


@pytest.mark.parametrize("build", BUILDS)
def test_nist_decapsulation_and_encapsulation_vectors(build):
    cases = nist("ML-KEM-encapDecap-FIPS203.json", ("dk", "c", "k"))
    assert run(build, DECAPSULATE, [case[:3] for case in cases]) == [case[3] for case in cases]


@pytest.mark.parametrize("build", BUILDS)
def test_a_seed_alone_gives_the_public_keys_of_nist_and_the_secrets_of_its_private_keys(build):
    everything = nist("ML-KEM-keyGen-FIPS203.json", ("d", "z", "ek", "dk"))
    cases, wanted = [], []
    for level, d, z, ek, dk in everything[:: 25 if build == "cpython" else 5]:
        secret, ciphertext = KYBER_PY[level].encaps(ek)
        damaged = flip(ciphertext, d[0] * len(ciphertext) // 32)
        cases.append((level, d + z, [ciphertext, damaged]))
        wanted.append((ek, [secret, KYBER_PY[level].decaps(dk, damaged)]))
    script = """
        from firmware_shims.mlkem import decapsulate_with_seed, public_key
        for level, seed, ciphertexts in data:
            ek = public_key(level, seed)
            unaligned = memoryview(b"x" + ek)[1:]
            report((ek, [bytes(decapsulate_with_seed(level, seed, unaligned, c)) for c in ciphertexts]))
    """
    assert run(build, script, cases) == wanted


def test_nist_vectors_pass_when_compiled_for_armv7():
    """The emulated core has Thumb-2, though its firmware takes only files marked armv6m."""
    options = {"architecture": "armv7emsp", "thumb": True}
    cases = nist("ML-KEM-keyGen-FIPS203.json", ("d", "z", "ek", "dk"))
    seeds = [(level, d + z) for level, d, z, _, _ in cases]
    assert cortex_m.run(KEYGEN, MODULES, seeds, **options) == [case[3:] for case in cases]
    cases = nist("ML-KEM-encapDecap-FIPS203.json", ("dk", "c", "k"))
    secrets = cortex_m.run(DECAPSULATE, MODULES, [case[:3] for case in cases], **options)
    assert secrets == [case[3] for case in cases]


@pytest.mark.parametrize(("build", "rounds"), [("unix", 100), ("cortex-m-thumb", 10)])
def test_random_keys_and_ciphertexts_agree_with_cryptography(build, rounds):
    classes = {768: MLKEM768PrivateKey, 1024: MLKEM1024PrivateKey}
    seeds = [(level, os.urandom(64)) for level in classes for _ in range(rounds)]
    cases, wanted = [], []
    for (level, seed), (ek, dk) in zip(seeds, run(build, KEYGEN, seeds), strict=True):
        theirs = classes[level].from_seed_bytes(seed)
        assert ek == theirs.public_key().public_bytes_raw(), seed.hex()
        secret, ciphertext = theirs.public_key().encapsulate()
        damaged = flip(ciphertext, random.randrange(8 * len(ciphertext)))
        cases += [(level, dk, ciphertext), (level, dk, damaged)]
        wanted += [secret, theirs.decapsulate(damaged)]
    for case, ours, secret in zip(cases, run(build, DECAPSULATE, cases, heap=4 << 20), wanted, strict=True):
        assert ours == secret, case


@pytest.mark.parametrize(("build", "rounds"), [("unix", 30), ("cortex-m-thumb", 5)])
@pytest.mark.parametrize("level", KYBER_PY)
def test_keys_work_both_ways_with_pqcrypto(build, rounds, level):
    theirs = importlib.import_module(f"pqcrypto.kem.ml_kem_{level}")
    keys = run(build, KEYGEN, [(level, os.urandom(64)) for _ in range(rounds)])
    keys += [tuple(map(bytes, theirs.keygen())) for _ in range(rounds)]
    cases = []
    for ek, dk in keys:
        ciphertext, secret = map(bytes, theirs.encaps(ek))
        assert bytes(theirs.decaps(dk, ciphertext)) == secret, dk.hex()
        cases += [(level, dk, ciphertext), (level, dk, os.urandom(len(ciphertext)))]
    for case, ours in zip(cases, run(build, DECAPSULATE, cases), strict=True):
        assert ours == bytes(theirs.decaps(*case[1:])), case


@pytest.mark.parametrize("level", KYBER_PY)
def test_a_change_to_any_byte_of_the_ciphertext_is_rejected_implicitly(level):
    ek, dk = KYBER_PY[level].key_derive(bytes(range(64)))
    _, ciphertext = KYBER_PY[level].encaps(ek)
    script = """
        from firmware_shims.mlkem import decapsulate
        level, dk, ciphertext = data
        for i in range(len(ciphertext)):
            damaged = bytearray(ciphertext)
            damaged[i] ^= 1
            report(bytes(decapsulate(level, dk, damaged)))
    """
    rejections = [hashlib.shake_256(dk[-32:] + flip(ciphertext, 8 * i)) for i in range(len(ciphertext))]
    assert run("unix", script, (level, dk, ciphertext)) == [rejection.digest(32) for rejection in rejections]


@pytest.mark.parametrize("build", BUILDS)
def test_bad_input_is_refused_with_its_reason(build):
    seed = bytes(64)
    ek, dk = KYBER_PY[512].key_derive(seed)
    ciphertext = bytes(768)
    cases = [
        ("keygen", (767, bytes(64)), "must be 512, 768 or 1024"),
        ("keygen", ("768", bytes(64)), "must be 512, 768 or 1024"),
        ("keygen", (768, bytes(32)), "the seed has 32 bytes, not 64"),
        ("keygen", (768, bytes(65)), "the seed has 65 bytes, not 64"),
        ("decapsulate", (0, dk, ciphertext), "must be 512, 768 or 1024"),
        ("decapsulate", (768, dk, bytes(1088)), "the decapsulation key has 1632 bytes, not 2400"),
        ("decapsulate", (512, dk + b"\0", ciphertext), "the decapsulation key has 1633 bytes, not 1632"),
        ("decapsulate", (512, dk, b""), "the ciphertext has 0 bytes, not 768"),
        ("decapsulate", (512, dk, ciphertext + b"\0"), "the ciphertext has 769 bytes, not 768"),
        *(("decapsulate", (512, flip(dk, 8 * i), ciphertext), "damaged") for i in (768, 1567, 1568, 1599)),
        ("public_key", (767, seed), "must be 512, 768 or 1024"),
        ("public_key", (512, seed[:32]), "the seed has 32 bytes, not 64"),
        ("decapsulate_with_seed", (512, seed[:63], ek, ciphertext), "the seed has 63 bytes, not 64"),
        ("decapsulate_with_seed", (512, seed, ek[1:], ciphertext), "key has 799 bytes, not 800"),
        ("decapsulate_with_seed", (512, seed, ek, ciphertext[1:]), "the ciphertext has 767 bytes, not 768"),
        ("decapsulate_with_seed", (512, flip(seed, 0), ek, ciphertext), "does not belong to this seed"),
    ]
    script = """
        from firmware_shims import mlkem
        for name, arguments, _ in data:
            try:
                getattr(mlkem, name)(*arguments)
                report("accepted")
            except ValueError as error:
                report(str(error))
    """
    for (_, _, reason), message in zip(cases, run(build, script, cases), strict=True):
        assert reason in message


@pytest.mark.parametrize("build", BUILDS)
def test_input_may_be_unaligned_and_is_left_unchanged(build):
    seed = bytes(range(64))
    ek, dk = KYBER_PY[768].key_derive(seed)
    secret, ciphertext = KYBER_PY[768].encaps(ek)
    script = """
        from firmware_shims.mlkem import decapsulate, keygen
        seed, dk, ciphertext = views = [memoryview(bytearray(b"x" + value))[1:] for value in data]
        results = keygen(768, seed) + (decapsulate(768, dk, ciphertext),)
        report([(type(value).__name__, bytes(value)) for value in results])
        report([bytes(view) for view in views])
    """
    results, inputs = run(build, script, [seed, dk, ciphertext])
    assert results == [("bytes", ek), ("bytearray", dk), ("bytearray", secret)]
    assert inputs == [seed, dk, ciphertext]


def test_the_largest_level_runs_again_and_again_in_a_small_heap():
    ek, _ = KYBER_PY[1024].key_derive(bytes(64))
    secret, ciphertext = KYBER_PY[1024].encaps(ek)
    script = """
        from firmware_shims.mlkem import decapsulate, keygen
        for _ in range(20):
            report(bytes(decapsulate(1024, keygen(1024, bytes(64))[1], data)))
    """
    assert run("unix", script, ciphertext, heap=40 << 10) == [secret] * 20


@pytest.mark.parametrize("architecture", ["armv6m", "armv7emsp", "xtensawin", "rv32imc", "x64"])
def test_the_kernel_compiles_within_its_size_budget(architecture, tmp_path):
    cortex_m.install(tmp_path, MODULES, architecture, thumb=architecture.startswith("arm"))
    files = [path.read_bytes() for path in tmp_path.glob("firmware_shims/mlkem/*.mpy")]
    assert len(files) == 5
    assert {file[1] for file in files} == {6}
    assert sum(map(len, files)) <= {"armv6m": 12, "x64": 24}.get(architecture, 17) * 1024


def test_a_caller_that_leaves_keccak_too_little_c_stack_gets_an_error(tmp_path):
    """On an RP2040 its frame is as large as two calls, and the heap lies just below the stack."""
    script = """
        from firmware_shims import mlkem
        seed, overruns = bytes(64), []
        ek = mlkem.public_key(768, seed)
        def below(calls, work):
            return below(calls - 1, work) if calls else work()
        def permute(*arguments):
            try:
                below(0, int)
            except RuntimeError:
                overruns.append(None)
            real(*arguments)
        real, mlkem.permute = mlkem.permute, permute
        def works(calls):
            try:
                return below(calls, lambda: mlkem.decapsulate_with_seed(768, seed, ek, bytes(1088)))
            except RuntimeError:
                return False
        report((any(map(works, range(1000, 0, -1))), works(1000), len(overruns)))
    """
    assert run_script(tmp_path, source(), script) == [(True, False, 0)]
