"""P-256 as cryptography computes it, and what the board's kernel costs."""

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from . import cortex_m

MODULES = ("firmware_shims/p256/*.py", "firmware_shims/hmac.py")
PRIME = 2**256 - 2**224 + 2**192 + 2**96 - 1
ORDER = ec.SECP256R1().group_order


def encoded(number):
    return number.to_bytes(32, "big")


def public_point(private):
    key = ec.derive_private_key(int.from_bytes(private), ec.SECP256R1()).public_key()
    return key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)


def signature(private, digest):
    key = ec.derive_private_key(int.from_bytes(private), ec.SECP256R1())
    method = ec.ECDSA(utils.Prehashed(hashes.SHA256()), deterministic_signing=True)
    return b"".join(map(encoded, utils.decode_dss_signature(key.sign(digest, method))))


def instructions(function, *arguments, heap=cortex_m.HEAP):
    """Each call gets a core of its own, since what allocation costs depends on the calls before.

    The default heap needs no garbage collection, whose scan of a buffer varies a little with what it holds.
    """
    script = f"from firmware_shims import p256\nreport(count(p256.{function}, *data)[0])"
    return cortex_m.run(script, MODULES, arguments, heap)[0]
