import functools
import random
import struct
from textwrap import dedent

import pytest

from tests.support.p256 import MODULES, ORDER, PRIME, encoded
from tests.support.runtimes import RUNTIMES, run_on

R = 2**260
BOUND = 9 * 2**253

pytestmark = [
    pytest.mark.parametrize("modulus", [PRIME, ORDER], ids=["prime", "order"]),
    pytest.mark.parametrize("runtime", RUNTIMES),
]


def awkward_values(modulus):
    """Full limbs, empty limbs, and values beside the modulus and beside each step of the quotient."""
    values = [0, 1, 2, modulus - 1, modulus, modulus + 1, 2**256 - 1, 2**256, BOUND - 1, 2**255]
    values += [(top << 247) + low for top in (0, 9, 10, 57, 521, 522) for low in (0, 2**247 - 1)]
    values += [sum(0x1FFF << 13 * i for i in range(start, 19, 2)) for start in (0, 1)]
    generator = random.Random(1)
    for _ in range(8):
        limbs = generator.choices([0, 1, 0x1000, 0x1FFE, 0x1FFF, 0x1FFF], k=20)
        values.append(sum(limb << 13 * i for i, limb in enumerate(limbs)) % BOUND)
    return values + [generator.randrange(BOUND) for _ in range(4)]


@functools.cache
def fullest_column(modulus):
    """Operands with every limb full, but for one that makes each of Montgomery's quotients nearly full."""
    full = 2**247 - 1
    candidates = [full - low for low in range(1 << 13)]
    factor = -full * pow(modulus, -1, R)

    def quotients(a):
        q = a * factor % R
        return sum((q >> 13 * i & 0x1FFF) * (modulus >> 13 * (18 - i) & 0x1FFF) for i in range(19))

    return max(candidates, key=quotients), full


def results(runtime, modulus, values, script):
    """The number in each element that the script shows. It gets the values as `elements`."""
    prelude = """
        from firmware_shims.p256.field import Field
        f = Field(data[0])
        elements = [memoryview(bytearray(element)) for element in data[1]]
        out = f.buffer()
        def show(element): report(bytes(element).hex())
    """
    elements = [struct.pack("<20H", *[value >> 13 * i & 0x1FFF for i in range(20)]) for value in values]
    for shown in run_on(runtime, dedent(prelude) + dedent(script), MODULES, (modulus, elements), 128 << 10):
        limbs = struct.unpack("<20H", bytes.fromhex(shown))
        number = sum(limb << 13 * i for i, limb in enumerate(limbs))
        assert max(limbs) <= 0x1FFF
        assert number < BOUND
        yield number % modulus


def test_products_are_right_and_in_bounds(runtime, modulus):
    values = [*awkward_values(modulus), *fullest_column(modulus)]
    script = """
        for a in elements:
            for b in elements:
                out[:] = a
                f.multiply(out, out, b)
                show(out)
    """
    expected = [a * b * pow(R, -1, modulus) % modulus for a in values for b in values]
    assert list(results(runtime, modulus, values, script)) == expected


def test_sums_are_right_and_in_bounds(runtime, modulus):
    values, multiples = awkward_values(modulus), (-9, -1, 1, 9)
    script = f"""
        for a in elements:
            for b in elements:
                for times in {multiples}:
                    out[:] = b
                    f.add(out, a, out, times)
                    show(out)
    """
    expected = [(a + times * b) % modulus for a in values for b in values for times in multiples]
    assert list(results(runtime, modulus, values, script)) == expected


def test_inverses_are_right(runtime, modulus):
    values = [1, 2, modulus - 1, modulus + 1, 2**256 - 1, BOUND - 1]
    expected = [R * R * pow(a, -1, modulus) % modulus for a in values]
    assert list(results(runtime, modulus, values, "for a in elements: show(f.inverse(a))")) == expected


def test_published_values_are_fully_reduced(runtime, modulus):
    values = [value for value in awkward_values(modulus) if value < 2**256]
    script = """
        from firmware_shims.p256.field import Field
        f = Field(data[0])
        report([f.publish(f.scaled(value)) for value in data[1]])
    """
    found = run_on(runtime, script, MODULES, (modulus, [encoded(value) for value in values]))
    assert found == [[encoded(value % modulus) for value in values]]
