import hashlib

import pytest

from tests.support.qemu_user import CORES
from tests.support.runtimes import run_on

pytestmark = pytest.mark.parametrize("runtime", CORES)


def test_viper_runs_with_words_of_32_bits(runtime):
    script = """
        @micropython.viper
        def shifted(x: int) -> int:
            return (x << 31) >> 31

        report(shifted(1))
    """
    assert run_on(runtime, script) == [-1]


def test_exceptions_collections_and_long_numbers_work(runtime):
    script = """
        from hashlib import sha256
        total = 0
        for i in range(300):
            try:
                raise ValueError(bytes(1000), 7**i // -13)
            except ValueError as error:
                total += error.args[1] % 1000003
        report((total, sha256(data).digest()))
    """
    wanted = sum(7**i // -13 % 1000003 for i in range(300)), hashlib.sha256(b"abc").digest()
    assert run_on(runtime, script, data=b"abc", heap=64 << 10) == [wanted]


@pytest.mark.parametrize(
    ("script", "message"), [("1 // 0", "ZeroDivisionError"), ("bytes(100_000)", "MemoryError")]
)
def test_a_failing_script_fails_the_test(runtime, script, message):
    with pytest.raises(AssertionError, match=message):
        run_on(runtime, script, heap=64 << 10)
