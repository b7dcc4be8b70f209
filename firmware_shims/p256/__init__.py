"""P-256 keys and ECDSA signatures (FIPS 186-5) with deterministic nonces (RFC 6979).

No branch, index or division depends on a secret, and no secret becomes a big integer. The one exception
is that a candidate scalar out of range is thrown away, once in 2^32 times, which says nothing of the next.

Buffers are wiped, even after an exception. The firmware's SHA-256 objects and their digests cannot be, so
the scalar and the nonce stay in freed memory until it is reused. The garbage collector scans every buffer,
at a cost that varies by a few instructions with what it holds. There is no defence against power analysis
or induced faults, and CPython gives the same results without any of these promises.
"""

from sys import implementation

from ..hmac import hmac, wipe
from .curve import multiply_base
from .field import ELEMENT, Field

if implementation.name != "micropython":
    from ..viper import micropython, ptr8

__all__ = ["keygen", "sign"]

ORDER = bytes.fromhex("FFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551")
_MAX_CANDIDATES = 8


@micropython.viper
def _is_below(scalar: ptr8, limit: ptr8) -> int:
    """1 if 0 < scalar < limit, and else 0. Subtracting the limit borrows if the scalar is smaller."""
    borrow = 0
    bits = 0
    i = 32
    while i:
        i -= 1
        borrow = (scalar[i] - limit[i] + borrow) >> 8
        bits |= scalar[i]
    return borrow & (0 - bits) >> 8 & 1


def in_range(scalar: "bytes | bytearray | memoryview") -> bool:
    """Whether these are 32 bytes, with 0 < scalar < order."""
    return len(scalar) == 32 and _is_below(scalar, ORDER) == 1


def _derive(secret: "bytes | bytearray | memoryview", context: bytes) -> bytearray:
    """The first scalar in range from HMAC_DRBG (RFC 6979, section 3.2, steps b to h). The caller wipes it."""
    key, value = bytearray(32), bytearray(b"\x01" * 32)
    try:
        for separator in (b"\0", b"\x01"):
            key[:] = hmac(key, value, separator, secret, context)
            value[:] = hmac(key, value)
        for _ in range(_MAX_CANDIDATES):
            value[:] = hmac(key, value)
            if in_range(value):
                return bytearray(value)
            key[:] = hmac(key, value, b"\0")
            value[:] = hmac(key, value)
        raise ValueError("SHA-256 is faulty")
    finally:
        wipe(key)
        wipe(value)


def derive(seed: "bytes | bytearray | memoryview") -> bytearray:
    """The private scalar of a seed, which the caller wipes.

    The derivation is that of c2sp.org/det-keygen. Boards store only the seed, so it must never change.
    """
    if len(seed) < 16:
        raise ValueError("a P-256 seed has at least 16 bytes")
    return _derive(seed, b"det ECDSA key gen P-256")


def public_point(private: "bytes | bytearray") -> bytes:
    """Uncompressed."""
    if not in_range(private):
        raise ValueError("not a P-256 key")
    return b"\x04" + multiply_base(private)


def keygen(seed: "bytes | bytearray | memoryview") -> "tuple[bytes, bytearray]":
    """The public point of a seed, and its private scalar, which the caller wipes."""
    private = derive(seed)
    try:
        return public_point(private), private
    except BaseException:
        wipe(private)
        raise


def sign(private: "bytes | bytearray", digest: bytes) -> bytes:
    """r and s, 32 bytes each, for a SHA-256 digest."""
    if len(digest) != 32 or not in_range(private):
        raise ValueError("not a P-256 key and a SHA-256 digest")
    with Field(ORDER, 4 * ELEMENT) as f:
        z = f.load(digest)
        nonce = _derive(private, f.publish(z))
        try:
            k, r = f.load(nonce), f.load(multiply_base(nonce, False))
        finally:
            wipe(nonce)
        s = f.load(private)
        f.multiply(s, s, r)
        f.multiply(z, z, f.one)
        f.multiply(k, k, f.one)
        f.add(s, s, z, 1)
        f.divide(s, s, k)  # (z + r d) / k, in which the factors of 1 / R cancel
        signature = f.publish(r) + f.publish(s)
    # Chance gives a zero once in 2^255 times, so it means a fault. A zero s would reveal the key.
    if not (in_range(signature[:32]) and in_range(signature[32:])):
        raise ValueError("the signature is zero")
    return signature
