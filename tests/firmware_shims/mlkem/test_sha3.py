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
        state = bytearray(sha3.STATE_SIZE)
        for name, size, parts in data:
            output = bytearray(size)
            sha3.digest(state, output, getattr(sha3, name), *parts)
            report(bytes(output))
    """
    assert run(build, script, cases) == [expected(name, size, b"".join(parts)) for name, size, parts in cases]


def test_the_thumb_permutation_stays_inside_its_state():
    script = """
        from firmware_shims.keccak_thumb import STATE_SIZE, permute
        guarded = bytearray(b"G" * (STATE_SIZE + 1024))
        permute(memoryview(guarded)[512:])
        report(bytes(guarded[:512] + guarded[-512:]))
    """
    assert run("cortex-m-thumb", script) == [b"G" * 1024]


def test_the_generated_files_are_what_their_generator_writes():
    sources = runpy.run_path(ROOT / "tools/generate_keccak.py")["sources"]()
    assert len(sources) == 2
    assert sources == {name: (ROOT / name).read_text() for name in sources}
