"""HMAC-SHA-256 (RFC 2104) and HKDF (RFC 5869), which MicroPython lacks."""

from hashlib import sha256
from sys import implementation

if implementation.name != "micropython":
    from .viper import micropython, ptr8, ptr32, uint

_BLOCK = 64


@micropython.viper
def _clear(buffer: ptr8, size: int) -> object:
    while size & 3:
        size -= 1
        buffer[size] = 0
    while size:
        buffer[0] = buffer[1] = buffer[2] = buffer[3] = 0
        buffer = ptr8(uint(buffer) + 4)
        size -= 4
    return None


def wipe(secret: "bytearray | memoryview") -> None:
    """Zero a buffer of bytes. This allocates nothing, so it works when the heap is full."""
    if len(secret):
        secret[0] = 0  # Viper would write to `bytes` too, where this raises.
        _clear(secret, len(secret))


@micropython.viper
def _difference(a: ptr8, size: int, b: ptr8) -> int:
    difference = 0
    while size:
        size -= 1
        difference |= a[size] ^ b[size]
    return difference


def equal(a: "bytes | bytearray | memoryview", b: "bytes | bytearray | memoryview") -> bool:
    """Compare without stopping at the first difference. The lengths are not secret."""
    return len(a) == len(b) and (not len(a) or _difference(a, len(a), b) == 0)


@micropython.viper
def _flip(pad: ptr32, bits: int) -> object:
    """XOR each byte of a block with `bits`, which is below 128."""
    bits *= 0x01010101
    i = 0
    while i < 16:
        pad[i] ^= bits
        i += 1
    return None


def hmac(key: "bytes | bytearray | memoryview", *parts: "bytes | bytearray | memoryview") -> bytes:
    """The MAC of the parts, one after another."""
    if len(key) > _BLOCK:
        key = sha256(key).digest()
    pad = bytearray(_BLOCK)
    pad[: len(key)] = key
    _flip(pad, 0x36)
    inner = sha256(pad)
    for part in parts:
        inner.update(part)
    _flip(pad, 0x36 ^ 0x5C)
    outer = sha256(pad)
    wipe(pad)
    outer.update(inner.digest())
    return outer.digest()


def hkdf(secret: "bytes | bytearray", info: bytes, salt: bytes = b"") -> bytearray:
    """A 32-byte key, which the caller wipes."""
    extracted = bytearray(hmac(salt, secret))
    key = bytearray(hmac(extracted, info, b"\x01"))
    wipe(extracted)
    return key


if implementation.name != "micropython":
    from .hmac_cpython import _clear, _difference, _flip
