import hmac
import random

import pytest
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from tests.support import cortex_m
from tests.support.runtimes import RUNTIMES, run_on

MODULES = ["firmware_shims/hmac.py"]
SIZES = (0, 1, 32, 63, 64, 65, 131)

everywhere = pytest.mark.parametrize("runtime", RUNTIMES)


def evaluate(runtime, expression, cases):
    script = f"from firmware_shims.hmac import *\nfor case in data: report({expression})"
    return run_on(runtime, script, MODULES, cases)


@everywhere
def test_hmac_matches_rfc_4231(runtime):
    long_key = (b"\xaa" * 131, b"Test Using Larger Than Block-Size Key - Hash Key First")
    known = {
        (b"\x0b" * 20, b"Hi There"): "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7",
        long_key: "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54",
    }
    assert evaluate(runtime, "hmac(*case).hex()", list(known)) == list(known.values())


@everywhere
def test_hmac_of_several_parts_agrees_with_the_standard_library(runtime):
    draw = random.Random(1).randbytes
    cases = [(draw(key), draw(message), draw(3)) for key in SIZES for message in SIZES]
    found = evaluate(runtime, "hmac(bytearray(case[0]), memoryview(case[1]), case[2])", cases)
    assert found == [hmac.digest(key, first + second, "sha256") for key, first, second in cases]


@everywhere
def test_hkdf_matches_rfc_5869(runtime):
    cases = [(b"\x0b" * 22, bytes(range(0xF0, 0xFA)), bytes(range(13))), (b"\x0b" * 22, b"")]
    assert evaluate(runtime, "hkdf(*case).hex()", cases) == [
        "3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf",
        "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d",
    ]


@everywhere
def test_hkdf_agrees_with_cryptography(runtime):
    draw = random.Random(2).randbytes
    cases = [(draw(32), draw(info), draw(salt)) for info in SIZES for salt in SIZES]
    expected = [HKDF(SHA256(), 32, salt, info).derive(secret) for secret, info, salt in cases]
    assert evaluate(runtime, "bytes(hkdf(*case))", cases) == expected


@everywhere
def test_equal_notices_every_bit_and_a_different_length(runtime):
    cases = [(bytes(4), (1 << bit).to_bytes(4)) for bit in range(32)]
    cases += [(b"", b""), (b"abc", b"abc"), (b"abc", b"ab"), (b"", b"\0"), (b"\1\1", b"\0\0")]
    assert evaluate(runtime, "equal(*case)", cases) == [a == b for a, b in cases]


def test_equal_takes_the_same_instructions_wherever_the_difference_is():
    script = """
        from firmware_shims.hmac import equal
        for other in data:
            report(count(equal, data[0], other)[0])
    """
    others = [bytes(32), b"\1" + bytes(31), bytes(31) + b"\x80", b"\xff" * 32]
    assert len(set(cortex_m.run(script, MODULES, [bytes(32), *others])[2:])) == 1


@everywhere
def test_wipe_zeroes_a_buffer_or_a_view_in_place(runtime):
    script = """
        from firmware_shims.hmac import wipe
        for size in data:
            buffer = bytearray(b"\\xff" * (size + 2))
            view = memoryview(buffer)
            wipe(view[1:-1])
            report(bytes(buffer))
            wipe(buffer)
            report(bytes(view))
    """
    sizes = [0, 1, 255, 256, 257, 3168]
    expected = [value for size in sizes for value in (b"\xff" + bytes(size) + b"\xff", bytes(size + 2))]
    assert run_on(runtime, script, MODULES, sizes) == expected


@everywhere
def test_wipe_refuses_bytes_and_leaves_them_whole(runtime):
    script = """
        from firmware_shims.hmac import wipe
        try:
            wipe(data)
        except TypeError:
            report(data)
    """
    assert run_on(runtime, script, MODULES, b"constant") == [b"constant"]
