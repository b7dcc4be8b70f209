"""The stated bounds, which honest keys never come near."""

import random
import struct

import pytest
from kyber_py.polynomials.polynomials import PolynomialRing

from tests.support.mlkem import BUILDS, run

Q = 3329
RING = PolynomialRing()
pytestmark = pytest.mark.parametrize("build", BUILDS)


def words(coefficients):
    return struct.pack("<256I", *coefficients)


def apply(build, call, cases):
    """The polynomial f after the call, for each case (f, x, y)."""
    script = f"""
        from firmware_shims.mlkem import codec, ring
        for f, x, y in data:
            f = bytearray(f)
            x, y = [bytearray(value) if isinstance(value, bytes) else value for value in (x, y)]
            {call}
            report(bytes(f))
    """
    return [list(struct.unpack("<256I", f)) for f in run(build, script, cases)]


def extremes(top):
    """Polynomials that drive sums, and the differences of each layer, as far as they can go."""
    rng = random.Random(top)
    stripes = [[top * (i >> bit & 1 ^ flip) for i in range(256)] for bit in range(8) for flip in (0, 1)]
    return [[0] * 256, [top] * 256, [rng.randint(0, top) for _ in range(256)], *stripes]


def element(coefficients, **options):
    return RING([x % Q for x in coefficients], **options)


def check(results, wanted, bound):
    assert [[x % Q for x in f] for f in results] == [[x % Q for x in f] for f in wanted]
    assert max(map(max, results)) < bound


def test_ntt_is_exact_within_its_bounds(build):
    inputs = extremes(2 * Q - 1)
    results = apply(build, "ring.ntt(f)", [(words(f), 0, 0) for f in inputs])
    check(results, [element(f).to_ntt().coeffs for f in inputs], 9 * Q)


def test_inverse_ntt_is_exact_within_its_bounds(build):
    inputs = extremes(Q - 1)
    results = apply(build, "ring.inverse_ntt(f)", [(words(f), 0, 0) for f in inputs])
    check(results, [[128 * x for x in element(f, is_ntt=True).from_ntt().coeffs] for f in inputs], 128 * Q)


def test_four_of_the_largest_products_fit_a_word(build):
    pairs = list(zip(extremes(4095), extremes(9 * Q - 1), strict=True))
    cases = [(words([9 * Q] * 256), words(f), words(g)) for f, g in pairs]
    results = apply(build, "for _ in range(4): ring.add_product(f, x, y)", cases)
    products = [element(f, is_ntt=True) * element(g, is_ntt=True) for f, g in pairs]
    check(results, [[4 * x for x in product.coeffs] for product in products], 1 << 30)


def test_scale_reduces_anything_below_its_bound(build):
    inputs = [*extremes((1 << 30) - 1)[:3], [Q * (1259 * i + 1) + i % 3 - 1 for i in range(256)]]
    constants = [("ONE", 1), ("INVERSE", pow(128, -1, Q)), ("MINUS_INVERSE", -pow(128, -1, Q))]
    cases = [(words(f), name, 0) for f in inputs for name, _ in constants]
    results = apply(build, "ring.scale(f, getattr(ring, x))", cases)
    check(results, [[x * w for x in f] for f in inputs for _, w in constants], Q)


def test_every_value_is_compressed_and_decompressed_as_the_standard_rounds_it(build):
    def every(limit):
        return [[x % limit for x in range(start, start + 256)] for start in range(0, limit, 256)]

    depths = (1, 4, 5, 10, 11)
    cases = [(f, d) for d in depths for f in every(Q)]
    results = apply(build, "codec.compress(f, x)", [(words(f), d, 0) for f, d in cases])
    assert results == [[(2 * x * 2**d + Q) // (2 * Q) % 2**d for x in f] for f, d in cases]
    cases = [(f, d) for d in depths for f in every(2**d)]
    results = apply(build, "codec.decompress(f, x)", [(words(f), d, 0) for f, d in cases])
    assert results == [[(2 * y * Q + 2**d) // 2 ** (d + 1) for y in f] for f, d in cases]
