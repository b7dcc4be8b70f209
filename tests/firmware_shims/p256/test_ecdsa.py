import hmac
import random
import runpy
from hashlib import sha256

import pytest

from firmware_shims import p256
from tests.support import ROOT, cortex_m
from tests.support.p256 import MODULES, ORDER, PRIME, RUNTIMES, encoded, public_point, signature
from tests.support.runtimes import run_on

# RFC 6979, appendix A.2.5. The last message is from C2SP's CCTV: its first nonce is above the order.
KEY = bytes.fromhex("C9AFA9D845BA75166B5C215767B1D6934E50C3DB36E89B127B8A622B120F6721")
KNOWN = {
    b"sample": "EFD48B2AACB6A8FD1140DD9CD45E81D69D2C877B56AAF991C34D0EA84EAF3716"
    "F7CB1C942D657C41D436C7A1B6E29F65F3E900DBB9AFF4064DC4AB2F843ACDA8",
    b"test": "F1ABB023518351CD71D881567B1EA663ED3EFCF6C5132B354F28D3B0B7D38367"
    "019F4113742A2B14BD25926B49C649155F267E60D3814B4C0CC84250E46F0083",
    b"wv[vnX": "EFD9073B652E76DA1B5A019C0E4A2E3FA529B035A6ABB91EF67F0ED7A1F21234"
    "3DB4706C9D9F4A4FE13BB5E08EF0FAB53A57DBAB2061C83A35FA411C68D2BA33",
}
# From c2sp.org/det-keygen: the first candidate is above the order.
UNLUCKY_SEED = bytes.fromhex("b432f9be30890480298218510559aed7")
RANDOM_CASES = {"cpython": 2, "unix": 100, "cortex-m": 10, "cortex-m-thumb": 50, "xtensa": 10, "riscv": 10}
SIGN = """
    from firmware_shims.p256 import sign
    for private, digest in data:
        report(sign(private, digest))
"""

everywhere = pytest.mark.parametrize("runtime", RUNTIMES)


def candidates(seed):
    """HMAC_DRBG (SP 800-90A, section 10.1.2) with det-keygen's personalization string."""

    def update(key, value, provided):
        for separator in (b"\0", b"\1")[: 2 if provided else 1]:
            key = hmac.digest(key, value + separator + provided, "sha256")
            value = hmac.digest(key, value, "sha256")
        return key, value

    key, value = update(bytes(32), b"\1" * 32, seed + b"det ECDSA key gen P-256")
    while True:
        value = hmac.digest(key, value, "sha256")
        yield value
        key, value = update(key, value, b"")


@everywhere
def test_signatures_match_the_known_answers(runtime):
    cases = [(KEY, sha256(message).digest()) for message in KNOWN]
    assert run_on(runtime, SIGN, MODULES, cases) == [bytes.fromhex(known) for known in KNOWN.values()]


def test_the_code_for_a_pico_2_matches_the_known_answers():
    cases = [(KEY, sha256(message).digest()) for message in KNOWN]
    found = cortex_m.run(SIGN, MODULES, cases, architecture="armv7emsp", thumb=True)
    assert found == [bytes.fromhex(known) for known in KNOWN.values()]


@everywhere
def test_random_signatures_agree_with_cryptography(runtime):
    generator = random.Random(runtime)
    cases = [(generator.randbytes(32), generator.randbytes(32)) for _ in range(RANDOM_CASES[runtime])]
    assert run_on(runtime, SIGN, MODULES, cases) == [signature(*case) for case in cases]


@everywhere
def test_extreme_keys_sign_extreme_digests(runtime):
    pairs = [(1, 0), (ORDER - 1, 2**256 - 1), (2**255, ORDER), (2**247 - 1, ORDER - 1)]
    cases = [(encoded(private), encoded(digest)) for private, digest in pairs]
    assert run_on(runtime, SIGN, MODULES, cases) == [signature(*case) for case in cases]


@everywhere
def test_a_seed_gives_the_key_that_det_keygen_specifies(runtime):
    assert next(candidates(UNLUCKY_SEED)) >= encoded(ORDER)
    generator = random.Random(runtime)
    seeds = [UNLUCKY_SEED] + [generator.randbytes(64) for _ in range(RANDOM_CASES[runtime])]
    script = """
        from firmware_shims.p256 import keygen
        for seed in data:
            public, private = keygen(seed)
            report((public, bytes(private)))
    """
    expected = [next(value for value in candidates(seed) if value < encoded(ORDER)) for seed in seeds]
    assert run_on(runtime, script, MODULES, seeds) == [(public_point(key), key) for key in expected]


def last_addition_doubles():
    """The scalars that are twice an entry of the last block, or minus that. Some make it add equal points."""
    for entry in range(32):
        yield sum((1 if entry >> i & 1 else -1) << 13 * (15 + i) for i in range(5)) % ORDER


@everywhere
def test_edge_scalars_give_the_right_point(runtime):
    scalars = [1, ORDER - 1, 2**255]
    if runtime != "cpython":
        scalars += [2, 3, ORDER - 2, ORDER // 2, ORDER // 2 + 1, 2**64 - 1, 2**224 - 1]
        scalars += [sum((entry >> i & 1) << 64 * i for i in range(4)) for entry in range(2, 16)]
        scalars += [2**255 - 1, 2**255 + 1, 2**256 - 2**225, 2**192 - 2**64, *last_addition_doubles()]
    script = """
        from firmware_shims.p256.curve import multiply_base
        for scalar in data:
            report(b"\\x04" + multiply_base(scalar))
    """
    scalars = [encoded(scalar) for scalar in scalars]
    assert run_on(runtime, script, MODULES, scalars) == [public_point(scalar) for scalar in scalars]


@everywhere
def test_input_that_is_no_key_or_digest_is_refused(runtime):
    cases = [(encoded(private), bytes(32)) for private in (0, ORDER, ORDER + 1, PRIME, 2**256 - 1)]
    cases += [
        (KEY[1:], bytes(32)),
        (KEY + b"\0", bytes(32)),
        (KEY, bytes(31)),
        (KEY, bytes(48)),
        (bytes(15),),
    ]
    script = """
        from firmware_shims.p256 import keygen, sign
        for case in data:
            try:
                report((sign if len(case) == 2 else keygen)(*case))
            except ValueError:
                report("refused")
    """
    assert run_on(runtime, script, MODULES, cases) == ["refused"] * len(cases)


@pytest.mark.parametrize("x", [0, ORDER])
def test_a_faulty_point_gives_no_signature(monkeypatch, x):
    monkeypatch.setattr(p256, "multiply_base", lambda *_: encoded(x))
    with pytest.raises(ValueError, match="zero"):
        p256.sign(KEY, bytes(32))


def kernel_files(thumb):
    """Those that a board gets."""
    paths = [path for path in ROOT.glob(MODULES[0]) if not path.stem.endswith("_thumb")]
    variants = [path.with_stem(path.stem + "_thumb") for path in paths]
    return [v if thumb and v.exists() else path for path, v in zip(paths, variants, strict=True)]


@pytest.mark.parametrize("architecture", ["armv6m", "armv7emsp", "xtensawin", "rv32imc", "x64"])
def test_the_kernel_compiles_to_mpy_version_6_3(architecture):
    paths = kernel_files(architecture.startswith("arm"))
    headers = [cortex_m.compiled(path, architecture)[:3] for path in paths]
    assert {header[:2] for header in headers} == {b"M\x06"}
    assert {header[2] & 3 for header in headers if header[2] >> 2} == {3}


def test_the_kernel_stays_small():
    """The table is 5 KB of this."""
    assert sum(len(cortex_m.compiled(path)) for path in kernel_files(thumb=True)) <= 14 * 1024


@pytest.mark.parametrize("thumb", [False, True])
def test_a_board_signs_within_a_24_kb_heap_and_its_table(thumb):
    case = (KEY, bytes(32))
    assert cortex_m.run(SIGN, MODULES, [case], heap=(24 + 5) << 10, thumb=thumb) == [signature(*case)]


def test_the_table_is_what_its_generator_writes():
    generator = runpy.run_path(str(ROOT / "tools/generate_p256_table.py"))
    assert generator["TARGET"].read_text() == generator["module"]()


def test_a_table_that_frozen_firmware_left_unaligned_still_works():
    script = """
        from firmware_shims.p256 import curve
        curve.BLOCKS = [memoryview(bytes(i) + block)[i:] for i, block in enumerate(curve.BLOCKS)]
        report(b"\\x04" + curve.multiply_base(data))
    """
    assert run_on("cortex-m-thumb", script, MODULES, KEY) == [public_point(KEY)]


@pytest.mark.parametrize("private", [KEY[1:], KEY + b"\0", bytes(32), encoded(ORDER)])
def test_what_is_no_key_has_no_public_point(private):
    with pytest.raises(ValueError, match="not a P-256 key"):
        p256.public_point(private)


def test_a_field_hands_out_no_buffer_beyond_its_memory():
    field = p256.Field(encoded(ORDER), 76)
    field.load(KEY)
    with pytest.raises(MemoryError):
        field.load(KEY)
