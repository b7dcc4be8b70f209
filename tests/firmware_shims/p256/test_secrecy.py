import random

import pytest

from firmware_shims import p256, viper
from tests.support.p256 import MODULES, ORDER, encoded, instructions
from tests.support.runtimes import RUNTIMES, run_on

generator = random.Random(256)
SCALARS = [encoded(n) for n in (1, ORDER - 1, 2**255, 2**224 - 1)] + [
    generator.randbytes(32) for _ in range(4)
]


def test_signing_takes_the_same_instructions_for_every_key_and_digest():
    found = [instructions("sign", *case) for case in zip(SCALARS, reversed(SCALARS), strict=True)]
    assert len(set(found)) == 1, found


def test_a_signature_takes_at_most_50m_instructions_even_in_a_small_heap():
    assert instructions("sign", SCALARS[-1], SCALARS[-2], heap=32 << 10) <= 50_000_000


def test_key_generation_takes_the_same_instructions_for_every_seed():
    found = [instructions("keygen", scalar * 2) for scalar in SCALARS]
    assert len(set(found)) == 1, found


def test_multiplication_takes_the_same_instructions_for_extreme_nonces():
    found = [instructions("multiply_base", scalar) for scalar in SCALARS]
    assert len(set(found)) == 1, found


def test_the_kernels_read_the_same_places_for_every_key(monkeypatch):
    read = viper.ptr8.__getitem__
    traces = []

    def traced(pointer, index):
        traces[-1].append(index)
        return read(pointer, index)

    for pointer in (viper.ptr8, viper.ptr16, viper.ptr32):
        monkeypatch.setattr(pointer, "__getitem__", traced)
    for private in SCALARS[:2]:
        traces.append([])
        p256.sign(private, bytes(32))
    same = traces[0] == traces[1]  # Millions of entries are too many for pytest to explain.
    assert traces[0]
    assert same


@pytest.mark.parametrize("runtime", RUNTIMES)
@pytest.mark.parametrize("fail", [False, True], ids=["finished", "interrupted"])
def test_every_buffer_is_wiped(runtime, fail):
    script = """
        from firmware_shims.p256 import field, sign

        buffers = []
        def interrupt(*_):
            raise KeyboardInterrupt
        def buffer(self, size=40, real=field.Field.buffer):
            buffers.append(real(self, size))
            return buffers[-1]

        field.Field.buffer = buffer
        if data[1]:
            field.Field.inverse = interrupt
        try:
            report(len(sign(data[0], bytes(32))))
        except KeyboardInterrupt:
            report("interrupted")
        report((len(buffers) > 20, [bytes(buffer) for buffer in buffers if any(buffer)]))
    """
    outcome, left = run_on(runtime, script, MODULES, (SCALARS[-1], fail))
    assert outcome == ("interrupted" if fail else 64)
    assert left == (True, [])
