import hashlib

import pytest

from tests.support import cortex_m


def test_instructions_are_counted_exactly():
    script = """
        @micropython.asm_thumb
        def spin(r0):
            label(again)
            sub(r0, 1)
            bne(again)

        for rounds in data:
            report(count(spin, rounds)[0])
    """
    rounds = [1, 2, 3, 4, 5, 6, 1001, 5_000_000]
    counts = cortex_m.run(script, data=rounds)
    assert [count - counts[0] for count in counts] == [2 * (n - 1) for n in rounds]


def test_words_have_32_bits():
    script = """
        @micropython.viper
        def shifted(x: int) -> int:
            return (x << 31) >> 31

        report(shifted(1))
    """
    assert cortex_m.run(script) == [-1]


def test_sha256_agrees_with_the_standard_library():
    messages = [bytes(range(size)) for size in (0, 1, 55, 56, 63, 64, 65, 200)]
    script = "from hashlib import sha256\nreport([sha256(message).digest() for message in data])"
    assert cortex_m.run(script, data=messages) == [[hashlib.sha256(m).digest() for m in messages]]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("1 // 0", "ZeroDivisionError"),
        ("bytes(100_000)", "MemoryError"),
        ("@micropython.viper\ndef f(b: ptr8) -> int: return ptr32(int(b) + 1)[0]\nf(bytes(8))", "hard fault"),
    ],
)
def test_a_failing_script_fails_the_test(script, message):
    with pytest.raises(AssertionError, match=message):
        cortex_m.run(script, heap=64 << 10)
