"""Secrets change neither the work that is done nor, afterwards, what is in memory."""

import ast
import hashlib
import random
import sys

import pytest

from firmware_shims import mlkem, viper
from tests.support import ROOT
from tests.support.mlkem import BUILDS, CORTEX_M, KYBER_PY, prove_instructions, run

KERNEL = ROOT / "firmware_shims" / "mlkem"


def decapsulations(level):
    """Pairs (dk, ciphertext) with one public key, and otherwise as different as they can be."""
    rng = random.Random(level)
    ek, dk = KYBER_PY[level].key_derive(rng.randbytes(64))
    valid, other = (KYBER_PY[level].encaps(ek)[1] for _ in range(2))
    size, vector = len(valid), len(ek) - 32
    return [
        (dk, valid),
        (dk, bytes([valid[0] ^ 1]) + valid[1:]),
        (b"\xff" * vector + dk[vector:-32] + bytes(32), valid),
        (dk, other),
        (dk, valid[:-1] + bytes([valid[-1] ^ 1])),
        (dk, bytes(size)),
        (dk, b"\xff" * size),
        (dk, rng.randbytes(size)),
        (bytes(vector) + dk[vector:], valid),
    ]


def counts(build, level, function, cases, prelude=""):
    # A fresh boot for each case, so that each allocation finds the same heap.
    script = f"""
        from firmware_shims import mlkem
        {prelude}
        report(count(mlkem.{function}, {level}, *data)[0])
    """
    return [run(build, script, case)[0] for case in cases]


@pytest.mark.parametrize("build", CORTEX_M)
@pytest.mark.parametrize("level", KYBER_PY)
def test_decapsulation_takes_the_same_instructions_for_any_ciphertext_and_private_key(build, level):
    assert len(set(counts(build, level, "decapsulate", decapsulations(level)))) == 1


# The public matrix, whose sampling does vary, becomes the same for every seed.
FIXED_MATRIX = (
    "mlkem.load_block = lambda state, message, size, function, real=mlkem.load_block: "
    "real(state, bytes(34) if function == mlkem.SHAKE128 else message, size, function)"
)


@pytest.mark.parametrize("build", CORTEX_M)
@pytest.mark.parametrize("level", KYBER_PY)
def test_decapsulation_with_a_seed_takes_the_same_instructions_for_any_seed_and_ciphertext(build, level):
    def case(seed):
        ek, _ = KYBER_PY[level].key_derive(seed)
        return seed, ek, KYBER_PY[level].encaps(ek)[1]

    seed, ek, valid = first = case(bytes(64))
    same_key = [first, (seed, ek, bytes(len(valid))), (seed, ek, valid[:-1] + bytes([valid[-1] ^ 1]))]
    assert len(set(counts(build, level, "decapsulate_with_seed", same_key))) == 1
    other_keys = [first, case(b"\xff" * 64)]
    assert len(set(counts(build, level, "decapsulate_with_seed", other_keys, FIXED_MATRIX))) == 1


@pytest.mark.parametrize("build", CORTEX_M)
@pytest.mark.parametrize("level", KYBER_PY)
def test_key_generation_takes_the_same_instructions_once_the_public_matrix_is_fixed(build, level):
    seeds = [(bytes(64),), (b"\xff" * 64,), (bytes(range(64)),)]
    assert len(set(counts(build, level, "keygen", seeds, FIXED_MATRIX))) == 1


@pytest.mark.parametrize(
    ("build", "keygen", "decapsulation"),
    [("cortex-m-viper", 3.6e6, 5.0e6), ("cortex-m-thumb", 1.05e6, 1.4e6)],
)
def test_level_768_keeps_to_its_instruction_budget(build, keygen, decapsulation):
    assert counts(build, 768, "keygen", [(bytes(64),)])[0] <= keygen
    assert counts(build, 768, "decapsulate", decapsulations(768)[:1])[0] <= decapsulation


@pytest.mark.parametrize(("build", "budget"), [("cortex-m-viper", 6.0e6), ("cortex-m-thumb", 2.1e6)])
def test_a_whole_proof_keeps_to_its_budget_and_does_not_show_whether_the_ciphertext_was_valid(build, budget):
    valid = KYBER_PY[768].encaps(KYBER_PY[768].key_derive(bytes(64))[0])[1]
    damaged = valid[:-1] + bytes([valid[-1] ^ 1])
    first, second = (prove_instructions(BUILDS[build], bytes(64), each) for each in (valid, damaged))
    assert first == second <= budget


def trace(function, *arguments):
    """Every line of the kernel that runs, and every index that it gives a pointer, in order."""
    events = []

    def follow(frame, event, _):
        if frame.f_code.co_filename == viper.__file__:
            events.append(frame.f_locals.get("index", frame.f_locals.get("offset")))
            return None
        events.append(frame.f_lineno)
        return follow if frame.f_code.co_filename.startswith(str(KERNEL)) else None

    previous = sys.gettrace()
    sys.settrace(follow)
    try:
        function(*arguments)
    finally:
        sys.settrace(previous)
    return events


def test_no_branch_or_index_of_decapsulation_follows_a_secret():
    first, *others = (trace(mlkem.decapsulate, 512, *case) for case in decapsulations(512)[:3])
    assert len(first) > 100_000
    assert [other == first for other in others] == [True, True]


def test_no_branch_or_index_of_key_generation_follows_a_secret(monkeypatch):
    def load_block(state, message, size, function, real=mlkem.load_block):
        real(state, bytes(34) if function == mlkem.SHAKE128 else message, size, function)

    monkeypatch.setattr(mlkem, "load_block", load_block)
    first, second = (trace(mlkem.keygen, 512, seed) for seed in (bytes(64), b"\xff" * 64))
    assert len(first) > 100_000
    assert (first == second) is True


def test_viper_code_divides_only_constants():
    functions = [
        node
        for path in KERNEL.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef) and node.decorator_list
    ]
    divisions = [
        node
        for function in functions
        for node in ast.walk(function)
        if isinstance(getattr(node, "op", None), ast.Div | ast.FloorDiv | ast.Mod)
    ]
    assert {name.id for node in divisions for name in ast.walk(node) if isinstance(name, ast.Name)} == {"_Q"}


@pytest.mark.parametrize("build", BUILDS)
@pytest.mark.parametrize("interrupted", [False, True])
def test_every_buffer_but_the_result_is_wiped(build, interrupted):
    script = """
        from firmware_shims import mlkem
        interrupted, seed, ek, dk, ciphertext = data
        def recorded(source):
            buffers.append(bytearray(source))
            return buffers[-1]
        def interrupt(*arguments):
            raise KeyboardInterrupt
        mlkem.bytearray = recorded
        if interrupted:
            mlkem.take_uniform = interrupt
        for call in (
            lambda: mlkem.keygen(512, seed)[1],
            lambda: mlkem.decapsulate(512, dk, ciphertext),
            lambda: mlkem.decapsulate_with_seed(512, seed, ek, ciphertext),
            lambda: mlkem.public_key(512, seed),
        ):
            buffers = []
            try:
                result = call()
            except KeyboardInterrupt:
                result = None
            unwiped = [len(b) for b in buffers if any(b) and b is not result and b != ek]
            report((result is None, sum(map(len, buffers)) > 4096, unwiped))
    """
    ek, dk = KYBER_PY[512].key_derive(bytes(64))
    data = interrupted, bytes(64), ek, dk, KYBER_PY[512].encaps(ek)[1]
    assert run(build, script, data) == [(interrupted, True, [])] * 4


@pytest.mark.parametrize("build", CORTEX_M)
def test_no_secret_is_left_in_the_heap(build):
    seed, message = bytes(range(64)), b"thirty-two bytes, as messages go"
    ek, dk = KYBER_PY[768].key_derive(seed)
    secret, ciphertext = KYBER_PY[768]._encaps_internal(ek, message)
    secrets = {
        "sigma": hashlib.sha3_512(seed[:32] + b"\3").digest()[32:],
        "s": dk,
        "message": message,
        "r": hashlib.sha3_512(message + dk[-64:-32]).digest()[32:],
        "rejection": hashlib.shake_256(seed[32:] + ciphertext).digest(32),
        "shared": secret,
    }
    # Inverted, so that the search does not find its own copy.
    needles = {name: bytes(~byte & 255 for byte in value[:8]) for name, value in secrets.items()}
    script = """
        from firmware_shims.mlkem import decapsulate, decapsulate_with_seed, keygen, public_key, sha3
        seed, ciphertext, needles = data

        @micropython.viper
        def holds(memory: ptr8, size: int, needle: ptr8) -> bool:
            for start in range(size):
                i = 0
                while memory[start + i] ^ needle[i] == 255:
                    i += 1
                    if i == 8:
                        return True
            return False

        def search():
            report(sorted(name for name in needles if holds(0x20000000, 64 << 10, needles[name])))

        _, dk = keygen(768, seed)
        search()
        secret = decapsulate(768, dk, ciphertext)
        search()
        sha3.clear(dk, len(dk))
        sha3.clear(secret, 32)
        search()
        sha3.clear(decapsulate_with_seed(768, seed, public_key(768, seed), ciphertext), 32)
        search()
    """
    assert run(build, script, (seed, ciphertext, needles), heap=64 << 10) == [["s"], ["s", "shared"], [], []]


@pytest.mark.parametrize("build", CORTEX_M)
def test_the_permutation_leaves_only_two_spilled_words_on_the_stack(build):
    script = """
        from firmware_shims.mlkem import sha3

        @micropython.viper
        def copy_stack(copy: ptr32):
            stack = ptr32(0x22000000 - 4096)
            for i in range(1024):
                copy[i] = stack[i]

        # Deep enough that the copying does not overwrite it.
        def nested(depth):
            return nested(depth - 1) if depth else sha3.permute(state, 200, 200)

        state, copy = bytearray([data] * sha3.STATE_SIZE), bytearray(4096)
        nested(4)
        copy_stack(copy)
        report(bytes(copy))
    """
    first, second = (memoryview(run(build, script, fill)[0]).cast("I") for fill in (1, 2))
    assert sum(map(bool, first)) > 100, "this is not the stack"
    assert sum(a != b for a, b in zip(first, second, strict=True)) <= 2
