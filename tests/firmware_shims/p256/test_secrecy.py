import random

import pytest

from firmware_shims import p256, viper
from tests.support.p256 import MODULES, ORDER, encoded, instructions
from tests.support.runtimes import RUNTIMES, run_on

generator = random.Random(256)
SCALARS = [encoded(n) for n in (1, ORDER - 1, 2**255, 2**224 - 1)] + [
    generator.randbytes(32) for _ in range(4)
]

both_forms = pytest.mark.parametrize("thumb", [False, True], ids=["viper", "thumb"])


@both_forms
def test_signing_takes_the_same_instructions_for_every_key_and_digest(thumb):
    found = [
        instructions("sign", *case, thumb=thumb) for case in zip(SCALARS, reversed(SCALARS), strict=True)
    ]
    assert len(set(found)) == 1, found


@pytest.mark.parametrize(("thumb", "limit"), [(False, 8_000_000), (True, 3_600_000)])
def test_a_signature_meets_its_budget_even_in_a_small_heap(thumb, limit):
    assert instructions("sign", SCALARS[-1], SCALARS[-2], heap=32 << 10, thumb=thumb) <= limit


@both_forms
def test_key_generation_takes_the_same_instructions_for_every_seed(thumb):
    found = [instructions("keygen", scalar * 2, thumb=thumb) for scalar in SCALARS]
    assert len(set(found)) == 1, found


@both_forms
def test_multiplication_takes_the_same_instructions_for_extreme_nonces(thumb):
    found = [instructions("multiply_base", scalar, thumb=thumb) for scalar in SCALARS]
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
        from firmware_shims import p256
        from firmware_shims.p256 import field, sign

        buffers = []
        def interrupt(*_):
            raise KeyboardInterrupt
        def buffer(self, size=40, real=field.Field.buffer):
            buffers.append(real(self, size))
            return buffers[-1]

        def hmac(key, value, *parts, real=p256.hmac):
            buffers.extend((key, value))
            return real(key, value, *parts)
        def derive(*arguments, real=p256._derive):
            buffers.append(real(*arguments))
            return buffers[-1]

        field.Field.buffer, p256.hmac, p256._derive = buffer, hmac, derive
        if data[1]:
            field.Field.divide = interrupt
        try:
            report(len(sign(data[0], bytes(32))))
        except KeyboardInterrupt:
            report("interrupted")
        report((len(buffers) > 20, [bytes(buffer) for buffer in buffers if any(buffer)]))
    """
    outcome, left = run_on(runtime, script, MODULES, (SCALARS[-1], fail))
    assert outcome == ("interrupted" if fail else 64)
    assert left == (True, [])


def test_a_new_key_is_wiped_if_its_point_is_interrupted(monkeypatch):
    private = bytearray(SCALARS[-1])
    monkeypatch.setattr(p256, "derive", lambda _: private)
    monkeypatch.setattr(p256, "multiply_base", lambda _: 1 // 0)
    with pytest.raises(ZeroDivisionError):
        p256.keygen(bytes(64))
    assert not any(private)
