from textwrap import dedent

import pytest

from tests.support.p256 import (
    MODULES,
    ORDER,
    PRIME,
    RUNTIMES,
    R,
    awkward_values,
    element,
    encoded,
    fullest_column,
    number,
)
from tests.support.runtimes import run_on

pytestmark = pytest.mark.parametrize("modulus", [PRIME, ORDER], ids=["prime", "order"])
each_word_size = pytest.mark.parametrize("runtime", ["cpython", "unix", "cortex-m"])


def results(runtime, modulus, values, script):
    """The number in each element that the script shows. It gets the values as `elements`."""
    prelude = """
        from firmware_shims.p256.field import Field
        f = Field(data[0], 40)
        elements = [memoryview(bytearray(element)) for element in data[1]]
        out = f.buffer()
        def show(element): report(bytes(element).hex())
    """
    data = (encoded(modulus), [element(value) for value in values])
    for shown in run_on(runtime, dedent(prelude) + dedent(script), MODULES, data, 128 << 10):
        yield number(bytes.fromhex(shown)) % modulus


@each_word_size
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


@each_word_size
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


@pytest.mark.parametrize("runtime", RUNTIMES)
def test_quotients_are_right_and_in_bounds(runtime, modulus):
    values = [value for value in awkward_values(modulus) if value % modulus]
    values += [2**bits for bits in range(1, 256, 17)] + [modulus - 2**bits for bits in range(1, 256, 17)]
    script = """
        for a, b in zip(elements[::-1], elements):
            out[:] = b
            f.divide(out, a, out)
            show(out)
    """
    expected = [a * pow(b, -1, modulus) % modulus for a, b in zip(values[::-1], values, strict=True)]
    assert list(results(runtime, modulus, values, script)) == expected


@each_word_size
def test_published_values_are_fully_reduced(runtime, modulus):
    values = awkward_values(modulus)
    script = """
        from firmware_shims.p256.field import Field
        f = Field(data[0], 40 * len(data[2]))
        report([f.publish(bytearray(value)) for value in data[1]])
        report([f.publish(f.load(value)) for value in data[2]])
    """
    short = [value for value in values if value < 2**256]
    data = (encoded(modulus), [element(value) for value in values], [encoded(value) for value in short])
    expected = [[encoded(value % modulus) for value in each] for each in (values, short)]
    assert run_on(runtime, script, MODULES, data) == expected
