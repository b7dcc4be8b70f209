"""HPKE (RFC 9180) in base mode, single shot, with ML-KEM, HKDF-SHA256 and ChaCha20-Poly1305.

A message is the KEM's ciphertext, the cipher's, and the tag.
"""

from sys import implementation

from . import chacha20poly1305
from .hmac import hmac, wipe

BOARD_MAX_PLAINTEXT = MAX_PLAINTEXT = 16 << 10
_decrypt = chacha20poly1305.decrypt

if implementation.name != "micropython":
    # On CPython the viper cipher is slow, and not constant-time.
    from cryptography import exceptions  # type: ignore[import-not-found, unused-ignore]
    from cryptography.hazmat.primitives.ciphers import aead  # type: ignore[import-not-found, unused-ignore]

    MAX_PLAINTEXT = 64 << 20

    def _decrypt(key: bytearray, nonce: bytes, sealed: memoryview, associated: bytes = b"") -> "bytes | None":
        try:
            return bytes(aead.ChaCha20Poly1305(key).decrypt(nonce, sealed, associated))
        except exceptions.InvalidTag:
            return None


TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

# ML-KEM-512, -768 and -1024, which are KEMs 0x0040 to 0x0042.
_ENC_SIZES = (768, 1088, 1568)


class InvalidMessage(Exception):
    """The text says why a message does not open, and holds no secret."""


def key_schedule(
    enc_size: int, extract: "Callable[[bytes], bytes]", info: bytes
) -> "tuple[bytearray, bytes]":
    """The key, which the caller wipes, and the nonce (section 5.1).

    `extract(data)` is the HMAC of `data` under the shared secret, which a token then need not release.
    """
    prefix = b"HPKE-v1HPKE" + bytes((0, 0x40 + _ENC_SIZES.index(enc_size), 0, 1, 0, 3))
    context = b"\0" + hmac(b"", prefix, b"psk_id_hash") + hmac(b"", prefix, b"info_hash", info)
    secret = bytearray(extract(prefix + b"secret"))
    key = bytearray(hmac(secret, b"\0\x20", prefix, b"key", context, b"\x01"))
    nonce = hmac(secret, b"\0\x0c", prefix, b"base_nonce", context, b"\x01")[:12]
    wipe(secret)
    return key, nonce


def open_message(
    enc_size: int, extract: "Callable[[bytes, bytes], bytes]", message: bytes, info: bytes
) -> bytes:
    """The plaintext. `extract(enc, data)` is the HMAC of `data` under the secret that `enc` carries."""
    if isinstance(message, str) or isinstance(info, str):
        raise TypeError("message and info must be bytes")
    size = len(message) - enc_size - 16
    if size < 0:
        raise InvalidMessage(
            f"the message is cut short: it has {len(message)} bytes, of {enc_size + 16} or more"
        )
    if size > MAX_PLAINTEXT:
        raise InvalidMessage(f"the message holds {size} bytes, and the limit here is {MAX_PLAINTEXT}")
    view = memoryview(message)
    key, nonce = key_schedule(enc_size, lambda data: extract(bytes(view[:enc_size]), data), info)
    try:
        plaintext = _decrypt(key, nonce, view[enc_size:])
    finally:
        wipe(key)
    if plaintext is None:
        raise InvalidMessage("the message does not open: it is for another key or info, or it was changed")
    return plaintext
