"""The cipher and HPKE on every runtime, against RFC 8439's vectors and cryptography's implementations."""

import random

import pytest
from cryptography.hazmat.primitives import hpke, serialization
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.poly1305 import Poly1305

from hsm.algorithms import algorithm
from hsm.board import BoardBackend
from tests.support import cortex_m
from tests.support.runtimes import run_on

CIPHER = ["firmware_shims/chacha20poly1305.py", "firmware_shims/hmac.py"]
BOARD = [*CIPHER, "firmware_shims/hpke.py", "firmware_shims/entropy.py", "firmware_shims/mlkem/*.py"]
BOARD += ["hsm/board/*.py", "hsm/algorithms.py", "hsm/der.py", "hsm/errors.py", "hsm/keys.py"]
ARCHITECTURES = ("cpython", "unix", "cortex-m", "xtensa", "riscv")
LENGTHS = (0, 1, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257, 1000)

# RFC 8439, section 2.8.2: key, nonce, associated data, ciphertext and tag, plaintext.
SUNSCREEN = (
    bytes(range(0x80, 0xA0)),
    bytes.fromhex("070000004041424344454647"),
    bytes.fromhex("50515253c0c1c2c3c4c5c6c7"),
    bytes.fromhex(
        "d31a8d34648e60db7b86afbc53ef7ec2a4aded51296e08fea9e2b5a736ee62d63dbea45e8ca9671282fafb69da92728b"
        "1a71de0a9e060b2905d6a5b67ecd3b3692ddbd7f2d778b8c9803aee328091b58fab324e4fad675945585808b4831d7bc"
        "3ff4def08e4b7a9de576d26586cec64b6116"
        "1ae10b594f09e26a7e902ecbd0600691"
    ),
    b"Ladies and Gentlemen of the class of '99: If I could offer you only one tip for the future, "
    b"sunscreen would be it.",
)
# Appendix A.1, vectors 1 and 2: the first two blocks under a key and a nonce of zeros.
ZERO_STREAM = bytes.fromhex(
    "76b8e0ada0f13d90405d6ae55386bd28bdd219b8a08ded1aa836efcc8b770dc7"
    "da41597c5157488d7724e03fb8d84a376a43b8f41518a11cc387b669b2ee6586"
    "9f07e7be5551387a98ba977c732d080dcb0f29a048e3656912c6533e32ee7aed"
    "29b721769ce64e43d57133b074d839d531ed1f28510afb45ace10a1f4b794d6f"
)
_TEN = "e33594d7505e43b9" + "00" * 8 + "3394d7505e4379cd01" + "00" * 23
# Appendix A.3, vectors 1 and 5 to 11, which try the carries and the last reduction: r, s, message, tag.
CARRIES = (
    ("", "", "00" * 64, ""),
    ("02", "", "ff" * 16, "03"),
    ("02", "ff" * 16, "02" + "00" * 15, "03"),
    ("01", "", "ff" * 16 + "f0" + "ff" * 15 + "11" + "00" * 15, "05"),
    ("01", "", "ff" * 16 + "fb" + "fe" * 15 + "01" * 16, ""),
    ("02", "", "fd" + "ff" * 15, "fa" + "ff" * 15),
    ("010000000000000004", "", _TEN + "01" + "00" * 15, "140000000000000055"),
    ("010000000000000004", "", _TEN, "13"),
)


def block(digits):
    return bytes.fromhex(digits).ljust(16, b"\0")


def flipped(data, index):
    changed = bytearray(data)
    changed[index] ^= 1
    return bytes(changed)


@pytest.mark.parametrize("runtime", ARCHITECTURES)
def test_the_cipher_gives_rfc_8439s_answers_and_cryptographys(runtime):
    chance = random.Random(8439)
    macs = [(block(r) + block(s), bytes.fromhex(text), block(tag)) for r, s, text, tag in CARRIES]
    for key, text in [(b"\xff" * 32, b"\xff" * 256), *((chance.randbytes(32), chance.randbytes(48)),) * 2]:
        macs.append((key, text, Poly1305.generate_tag(key, text)))
    key, nonce, associated, sealed, _ = SUNSCREEN
    cases = [SUNSCREEN, (key, nonce, b"", sealed, None), (key, nonce, associated, sealed[:15], None)]
    cases += [(key, nonce, associated, flipped(sealed, i), None) for i in (0, 113, *range(114, 130))]
    for length in LENGTHS:
        key, nonce, plain = chance.randbytes(32), chance.randbytes(12), chance.randbytes(length)
        cases.append((key, nonce, b"", ChaCha20Poly1305(key).encrypt(nonce, plain, b""), plain))
    script = """
        from firmware_shims.chacha20poly1305 import _next_block, decrypt, poly1305
        state, stream = bytearray(b"expand 32-byte k" + bytes(48)), bytearray(64)
        for _ in range(2):
            _next_block(stream, state)
            report(bytes(stream))
        report([bytes(poly1305(bytearray(key), text)) for key, text in data[0]])
        report([decrypt(bytearray(key), iv, memoryview(sealed), more) for key, iv, more, sealed in data[1]])
    """
    data = [mac[:2] for mac in macs], [case[:4] for case in cases]
    first, second, tags, plaintexts = run_on(runtime, script, CIPHER, data)
    assert first + second == ZERO_STREAM
    assert tags == [mac[2] for mac in macs]
    assert plaintexts == [case[4] for case in cases]


def test_the_cipher_takes_the_same_number_of_instructions_for_any_key_and_text():
    chance = random.Random(1)
    pairs = [(fill * 32, fill * 100) for fill in (b"\0", b"\xff")]
    pairs += [(chance.randbytes(32), chance.randbytes(100)) for _ in range(2)]
    script = """
        from firmware_shims.chacha20poly1305 import decrypt
        report(count(decrypt, bytearray(data[0]), bytes(12), memoryview(data[1]))[0])
    """
    # A new machine for each, because what an allocation costs depends on those before it.
    cases = [(key, ChaCha20Poly1305(key).encrypt(bytes(12), plain, b"")) for key, plain in pairs]
    counts = [cortex_m.run(script, CIPHER, case)[0] for case in cases]
    assert len(set(counts)) == 1, counts


@pytest.mark.parametrize(
    ("runtime", "level"), [(runtime, 768) for runtime in ARCHITECTURES[1:]] + [("unix", 1024)]
)
def test_a_board_opens_cryptographys_messages_and_nothing_else(runtime, level):
    backend = BoardBackend()
    ours, other = (backend.generate(algorithm(f"ml-kem-{level}")) for _ in range(2))
    suite = hpke.Suite(getattr(hpke.KEM, f"MLKEM{level}"), hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)

    def seal(plain, key=ours):
        return suite.encrypt(plain, serialization.load_der_public_key(key.spki), info=b"wifi")

    plaintexts = [random.Random(length).randbytes(length) for length in (*LENGTHS, 16384)]
    good, size = seal(b"secret"), ours.algorithm.ciphertext_size
    refused = [(flipped(good, index), b"wifi") for index in (0, size - 1, size, -1)]
    refused += [(good, b""), (good + b"\0", b"wifi"), (seal(b"secret", other), b"wifi")]
    cases = [(seal(plain), b"wifi") for plain in plaintexts] + refused
    cases += [(good[: size + 15], b"wifi"), (seal(bytes(16385)), b"wifi")]
    script = """
        import sys
        from hsm import DecryptionError
        from hsm.board import BoardBackend
        key = BoardBackend().open(data[0])
        report("firmware_shims.chacha20poly1305" in sys.modules)
        for message, info in data[1]:
            try:
                report(key.decrypt(message, info))
            except DecryptionError as error:
                report(str(error))
    """
    loaded_early, *results, short, long = run_on(runtime, script, BOARD, (backend.record(ours), cases))
    assert not loaded_early
    assert results[: len(plaintexts)] == plaintexts
    assert ["does not open" in error for error in results[len(plaintexts) :]] == [True] * len(refused)
    assert "cut short" in short
    assert "the limit here is 16384" in long
