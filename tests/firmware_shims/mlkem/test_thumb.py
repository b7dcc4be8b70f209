"""Each assembler routine gives exactly what the viper reference gives, at the edges of its stated bounds.

The permutation keeps its state in a form of its own, so test_sha3.py compares it through the hashes.
"""

import random
import re
import struct

import pytest

from tests.support import ROOT
from tests.support.mlkem import CORTEX_M, run

Q = 3329
rng = random.Random(203)

# Each buffer lies between guards, and is reported with them. A pair stands for a buffer and its misalignment.
SCRIPT = """
    from firmware_shims.mlkem import codec, ring
    name, cases = data
    function = getattr(codec, name, None) or getattr(ring, name)
    for case in cases:
        arguments, buffers = [], []
        for value in case:
            if isinstance(value, str):
                value = getattr(ring, value)
            elif not isinstance(value, int):
                content, shift = value if isinstance(value, tuple) else (value, 0)
                buffers.append(bytearray(b"G" * (16 + shift) + content + b"G" * 16))
                value = memoryview(buffers[-1])[16 + shift : -16]
            arguments.append(value)
        result = function(*arguments)
        report((result if name in ("take_uniform", "difference") else None, [bytes(b) for b in buffers]))
"""


def polynomials(bound):
    top = bound - 1
    stripes = [[top * (i >> bit & 1 ^ bit % 2) for i in range(256)] for bit in range(8)]
    edges = [rng.choice((0, 1, top // 2, top - 1, top)) for _ in range(256)]
    randoms = [[rng.randrange(bound) for _ in range(256)] for _ in range(3)]
    return [struct.pack("<256I", *f) for f in ([0] * 256, [top] * 256, edges, *stripes, *randoms)]


def strings(size):
    return [(bytes(size), 0), (b"\xff" * size, 1), *((rng.randbytes(size), shift) for shift in range(4))]


def candidates(*values):
    """A block of SHAKE128 that has these numbers of 12 bits, again and again."""
    return sum(values[i % len(values)] << 12 * i for i in range(112)).to_bytes(168, "little")


ANY = polynomials(1 << 29)[-1]
PRODUCTS = zip(polynomials(9 * Q + 3 * 18 * Q * 4096), polynomials(4096), polynomials(9 * Q), strict=True)
CASES = {
    "scale": [(f, factors) for f in polynomials(1 << 30) for factors in ("ONE", "INVERSE", "MINUS_INVERSE")],
    "ntt": [(f,) for f in polynomials(2 * Q)],
    "inverse_ntt": [(f,) for f in polynomials(Q)],
    "add_product": list(PRODUCTS),
    "add": list(zip(polynomials(128 * Q), polynomials(Q), strict=True)),
    "encode": [
        (f, (bytes(32 * d), d % 4), d) for d in (1, 4, 5, 10, 11, 12) for f in polynomials(1 << d)[:5]
    ],
    "decode": [(ANY, data, d) for d in (1, 4, 5, 10, 11, 12) for data in strings(32 * d)],
    "compress": [(f, d) for d in (1, 4, 5, 10, 11) for f in polynomials(Q)[:3]],
    "decompress": [(f, d) for d in (1, 4, 5, 10, 11) for f in polynomials(1 << d)[:3]],
    "take_uniform": [
        (ANY, count, block)
        for count in (0, 143, 144, 145, 252, 253, 254, 255)
        for block in (*strings(168)[:3], candidates(Q - 1, Q, Q), candidates(Q))
    ],
    "add_noise": [
        (f, data, eta) for eta in (2, 3) for data in strings(64 * eta + 1) for f in (bytes(1024), ANY)
    ],
    "difference": [
        *((bytes(352), (bytes(at) + b"\x81" + bytes(351 - at), 1), 352) for at in (0, 1, 350, 351)),
        *((b"ab", b"ac", size) for size in (0, 1, 2)),
    ],
    "replace_if": [(rng.randbytes(32), rng.randbytes(32), condition) for condition in (0, 1, 128, 255)],
    "mix": [
        ((rng.randbytes(168), shift), data, start, end)
        for shift in (0, 1, 2)
        for data in strings(200)[2:]
        for start, end in ((0, 0), (5, 5), (0, 1), (0, 4), (4, 11), (32, 200), (3, 171))
    ],
    "clear": [(b"\xff" * size, size) for size in (0, 8, 16, 24, 400, 1024)],
}


@pytest.mark.parametrize("name", CASES)
def test_a_routine_agrees_with_the_reference_and_stays_inside_its_buffers(name):
    reference, assembled = (run(build, SCRIPT, (name, CASES[name])) for build in CORTEX_M)
    assert len(assembled) == len(CASES[name])
    assert assembled == reference
    assert all(buffer[:16] == buffer[-16:] == b"G" * 16 for _, buffers in assembled for buffer in buffers)


def test_every_routine_has_cases():
    text = "".join((ROOT / f"firmware_shims/mlkem/{name}_thumb.S").read_text() for name in ("codec", "ring"))
    assert set(re.findall(r"^ +routine (\w+)", text, re.MULTILINE)) == set(CASES)
