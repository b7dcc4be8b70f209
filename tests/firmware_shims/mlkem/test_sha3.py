import hashlib
import random
import runpy

import pytest

from tests.support import ROOT
from tests.support.mlkem import BUILDS, run

OUTPUT_SIZES = {
    "SHA3_256": [32],
    "SHA3_512": [64],
    "SHAKE128": [0, 1, 168, 169, 400],
    "SHAKE256": [32, 136, 137, 272],
}


def expected(name, size, message):
    if name.startswith("SHAKE"):
        return hashlib.new(name.replace("SHAKE", "shake_"), message).digest(size)
    return hashlib.new(name.lower(), message).digest()


@pytest.mark.parametrize("build", BUILDS)
def test_hashes_agree_with_hashlib_around_every_block_boundary(build):
    rng = random.Random(202)
    lengths = [0, 1, *(rate * n + extra for rate in (72, 136, 168) for n in (1, 2) for extra in (-1, 0, 1))]
    cases = []
    for name, sizes in OUTPUT_SIZES.items():
        for i, length in enumerate(lengths):
            message, cut = rng.randbytes(length), rng.randint(0, length)
            cases.append((name, sizes[i % len(sizes)], [message[:cut], b"", message[cut:]]))
    script = """
        from firmware_shims.mlkem import sha3
        state = memoryview(bytearray(sha3.STATE_SIZE))
        for name, size, parts in data:
            function = getattr(sha3, name)
            rate = function & 255
            sha3.absorb(state, function, *parts)
            output = bytes(state[:rate])
            while len(output) < size:
                sha3.permute(state, 0, rate)
                output += bytes(state[:rate])
            report(output[:size])
    """
    assert run(build, script, cases) == [expected(name, size, b"".join(parts)) for name, size, parts in cases]


@pytest.mark.parametrize("build", BUILDS)
def test_every_message_shorter_than_a_block_can_be_loaded_whole(build):
    message = random.Random(1600).randbytes(168)
    rates = {"SHA3_512": 72, "SHAKE128": 168, "SHAKE256": 136}
    cases = [(name, size) for name, rate in rates.items() for size in (*range(0, rate, 7), rate - 1)]
    script = """
        from firmware_shims.mlkem import keccak, sha3
        message, cases = data
        for name, size in cases:
            state = bytearray(b"x" * sha3.STATE_SIZE)
            keccak.load_block(state, message, size, getattr(sha3, name))
            keccak.permute(state, size + 8 & ~7, 64)
            report(bytes(state[:64]))
    """
    assert run(build, script, (message, cases)) == [
        expected(name, 64, message[:size]) for name, size in cases
    ]


def test_the_thumb_permutation_stays_inside_its_state():
    script = """
        from firmware_shims.mlkem.keccak import load_block, permute
        from firmware_shims.mlkem.sha3 import SHAKE128, STATE_SIZE
        guarded = bytearray(b"G" * (STATE_SIZE + 1024))
        load_block(memoryview(guarded)[512:], bytes(167), 167, SHAKE128)
        permute(memoryview(guarded)[512:], 200, 200)
        report(bytes(guarded[:512] + guarded[-512:]))
    """
    assert run("cortex-m-thumb", script) == [b"G" * 1024]


def test_the_generated_permutation_is_what_its_generator_writes():
    sources = runpy.run_path(ROOT / "tools/generate_keccak.py")["sources"]()
    assert len(sources) == 1
    assert sources == {name: (ROOT / name).read_text() for name in sources}
