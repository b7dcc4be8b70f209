"""P-256 keys and ECDSA signatures (FIPS 186-5) with deterministic nonces (RFC 6979).

No branch, index or division depends on a secret, and no secret becomes a big integer. The one exception
is that a candidate scalar out of range is thrown away, once in 2^32 times, which says nothing of the next.

Buffers are wiped, even after an exception. The firmware's SHA-256 objects and their digests cannot be, so
the scalar and the nonce stay in freed memory until it is reused. The garbage collector scans every buffer,
at a cost that varies by a few instructions with what it holds. There is no defence against power analysis
or induced faults, and CPython gives the same results without any of these promises.
"""

from ..hmac import hmac, wipe
from .curve import ORDER, multiply_base
from .field import Field

__all__ = ["keygen", "sign"]

_MAX_CANDIDATES = 8


def in_range(scalar: "bytes | bytearray | memoryview") -> bool:
    """Whether 0 < scalar < order. Subtracting the order leaves a carry unless the scalar is smaller."""
    order = ORDER.to_bytes(32, "big")
    carry, bits = 1, 0
    for i in range(31, -1, -1):
        carry = (scalar[i] + 0xFF - order[i] + carry) >> 8
        bits |= scalar[i]
    return carry == 0 and bits != 0


def _derive(f: Field, secret: "bytes | bytearray | memoryview", context: bytes) -> memoryview:
    """The first scalar in range from HMAC_DRBG (RFC 6979, section 3.2, steps b to h)."""
    key, value = f.buffer(32), f.buffer(32)
    value[:] = b"\x01" * 32
    for separator in (b"\0", b"\x01"):
        key[:] = hmac(key, value, separator, secret, context)
        value[:] = hmac(key, value)
    for _ in range(_MAX_CANDIDATES):
        value[:] = hmac(key, value)
        if in_range(value):
            return value
        key[:] = hmac(key, value, b"\0")
        value[:] = hmac(key, value)
    raise ValueError("SHA-256 is faulty")


def derive(seed: "bytes | bytearray | memoryview") -> bytearray:
    """The private scalar of a seed, which the caller wipes.

    The derivation is that of c2sp.org/det-keygen. Boards store only the seed, so it must never change.
    """
    if len(seed) < 16:
        raise ValueError("a P-256 seed has at least 16 bytes")
    with Field(ORDER) as f:
        return bytearray(_derive(f, seed, b"det ECDSA key gen P-256"))


def public_point(private: "bytes | bytearray") -> bytes:
    """Uncompressed."""
    if len(private) != 32 or not in_range(private):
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
    if len(private) != 32 or len(digest) != 32 or not in_range(private):
        raise ValueError("not a P-256 key and a SHA-256 digest")
    with Field(ORDER) as f:
        z = f.scaled(digest)
        nonce = _derive(f, private, f.publish(z))
        r = f.scaled(multiply_base(nonce)[:32])
        s = f.load(private)
        f.multiply(s, s, r)
        f.multiply(z, z, f.one)
        f.add(s, s, z, 1)
        f.multiply(s, s, f.inverse(f.load(nonce)))  # R (z + r d) / k
        signature = f.publish(r) + f.publish(s)
    # Chance gives a zero once in 2^255 times, so it means a fault. A zero s would reveal the key.
    if not (in_range(signature[:32]) and in_range(signature[32:])):
        raise ValueError("the signature is zero")
    return signature
