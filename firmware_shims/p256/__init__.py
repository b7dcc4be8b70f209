"""P-256 keys and ECDSA signatures (FIPS 186-5) with deterministic nonces (RFC 6979).

No branch, index or division depends on a secret, and no secret becomes a big integer. The one exception
is that a candidate scalar out of range is thrown away, once in 2^32 times, which says nothing of the next.
"""

from ..hmac import equal, hmac
from .curve import multiply_base
from .field import Field, publish

__all__ = ["keygen", "sign"]

_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
_MAX_CANDIDATES = 8


def _in_range(f: Field, scalar: "bytes | bytearray | memoryview") -> bool:
    element, reduced = f.load(scalar), f.buffer()
    f.add(reduced, element, f.zero)
    return equal(element, reduced) and not equal(element, f.zero)


def _derive(f: Field, secret: "bytes | bytearray | memoryview", context: bytes) -> memoryview:
    """The first scalar in range from HMAC_DRBG (RFC 6979, section 3.2, steps b to h)."""
    key, value = f.buffer(32), f.buffer(32)
    value[:] = b"\x01" * 32
    for separator in (b"\0", b"\x01"):
        key[:] = hmac(key, value, separator, secret, context)
        value[:] = hmac(key, value)
    for _ in range(_MAX_CANDIDATES):
        value[:] = hmac(key, value)
        if _in_range(f, value):
            return value
        key[:] = hmac(key, value, b"\0")
        value[:] = hmac(key, value)
    raise ValueError("SHA-256 is faulty")


def keygen(seed: "bytes | bytearray | memoryview") -> "tuple[bytes, bytearray]":
    """The uncompressed public point, and the private scalar, which the caller wipes.

    The derivation is that of c2sp.org/det-keygen. Boards store only the seed, so it must never change.
    """
    if len(seed) < 16:
        raise ValueError("a P-256 seed has at least 16 bytes")
    with Field(_ORDER) as f:
        private = _derive(f, seed, b"det ECDSA key gen P-256")
        return b"\x04" + multiply_base(private), bytearray(private)


def sign(private: "bytes | bytearray", digest: bytes) -> bytes:
    """r and s, 32 bytes each, for a SHA-256 digest."""
    with Field(_ORDER) as f:
        if len(private) != 32 or len(digest) != 32 or not _in_range(f, private):
            raise ValueError("not a P-256 key and a SHA-256 digest")
        z = f.load(digest)
        f.add(z, z, f.zero)
        nonce = _derive(f, private, publish(z))
        r = f.load(multiply_base(nonce)[:32])
        f.add(r, r, f.zero)
        s = f.load(private)
        f.multiply(s, s, r)
        f.multiply(z, z, f.one)
        f.add(s, s, z)  # (z + r d) / R
        f.multiply(s, s, f.inverse(f.load(nonce)))
        # Chance gives a zero once in 2^255 times, so it means a fault. A zero s would reveal the key.
        if equal(r, f.zero) or equal(s, f.zero):
            raise ValueError("the signature is zero")
        return publish(r) + publish(s)
