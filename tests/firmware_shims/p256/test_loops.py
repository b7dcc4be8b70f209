"""Each form of the inner loops, at the edges of its bounds, against integers and against the other forms."""

import random

import pytest

from tests.support.p256 import (
    MODULES,
    ORDER,
    PRIME,
    RUNTIMES,
    R,
    awkward_values,
    element,
    fullest_column,
    number,
)
from tests.support.runtimes import run_on

pytestmark = pytest.mark.parametrize("runtime", RUNTIMES)


@pytest.mark.parametrize("operation", [0, -9, -1, 1, 9])
def test_a_step_gives_the_limbs_that_its_bounds_were_proved_for(runtime, operation):
    values = [*awkward_values(PRIME), *fullest_column(PRIME)]
    script = """
        from firmware_shims.p256.loops import run
        space = bytearray(7 * 40)
        for a in data[1]:
            results = b""
            for b in data[1]:
                space[160:] = a + b + a
                run(space, 8, bytes((6, 6, data[0], 5, 5, 4, data[0], 5)))  # in place of a, and of b
                assert space[:200] == bytes(160) + a and space[200:240] == space[240:]
                results += space[240:]
            report(results.hex())
    """

    def exactly(a, b):
        if operation:
            return a + operation * b - ((a >> 247) + operation * (b >> 247) - 10 >> 9) * PRIME
        return (a * b + -a * b * pow(PRIME, -1, R) % R * PRIME) // R

    rows = run_on(runtime, script, MODULES, (operation & 0xFF, [element(value) for value in values]))
    found = [number(bytes.fromhex(row[at : at + 80])) for row in rows for at in range(0, len(row), 80)]
    assert found == [exactly(a, b) for a in values for b in values]


def test_a_lookup_gives_each_entry_and_writes_nothing_else(runtime):
    block = random.Random(16).randbytes(15 * 80) + b"\xff" * 80
    script = """
        from firmware_shims.p256.loops import select
        out = bytearray(b"\\xa5" * 88)
        for wanted in range(16):
            select(bytearray(data), wanted, memoryview(out)[4:])
            report(bytes(out))
    """
    guard = b"\xa5" * 4
    expected = [guard + block[at : at + 80] + guard for at in range(0, len(block), 80)]
    assert run_on(runtime, script, MODULES, block) == expected


def test_division_steps_end_within_their_bounds(runtime):
    generator = random.Random(590)
    cases = [(m, g, m - 1) for m in (PRIME, ORDER) for g in (1, 2, 2**255, m - 2, m - 1, m // 2, m // 3)]
    for m in (PRIME, ORDER) * (2 if runtime == "cpython" else 50):
        cases.append((m, generator.randrange(1, m), generator.randrange(m)))
    script = """
        from firmware_shims.p256.inversion import divide
        for numbers, factor in data:
            numbers = bytearray(numbers)
            report((divide(numbers, factor), numbers.hex()))
    """
    data = [(b"".join(map(element, (m, g, 0, e, m))), -pow(m, -1, 1 << 13) % (1 << 13)) for m, g, e in cases]
    for (m, g, e), (sign, text) in zip(cases, run_on(runtime, script, MODULES, data), strict=True):
        after = bytes.fromhex(text)
        f, zero, d, _, modulus = [
            number(after[at : at + 38] + bytes(2))
            + (int.from_bytes(after[at + 38 : at + 40], "little", signed=True) << 247)
            for at in range(0, 200, 40)
        ]
        assert (f, zero, modulus, sign * d * g % m) == (sign, 0, m, e)
        assert abs(d) <= 47 * m
