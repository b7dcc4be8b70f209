"""P-256 as cryptography computes it, and what the board's kernel costs."""

import functools
import random
import struct

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils

from . import cortex_m
from .runtimes import KERNEL_RUNTIMES

MODULES = ("firmware_shims/p256/*.py", "firmware_shims/hmac.py")
PRIME = 2**256 - 2**224 + 2**192 + 2**96 - 1
ORDER = ec.SECP256R1().group_order
R = 2**260
BOUND = 9 * 2**253  # of an element
RUNTIMES = ("cpython", *KERNEL_RUNTIMES)


def encoded(number):
    return number.to_bytes(32, "big")


def element(value):
    return struct.pack("<20H", *[value >> 13 * i & 0x1FFF for i in range(20)])


def number(element):
    """The value of an element, which must be within its bounds."""
    limbs = struct.unpack("<20H", element)
    value = sum(limb << 13 * i for i, limb in enumerate(limbs))
    assert max(limbs) <= 0x1FFF
    assert value < BOUND
    return value


def awkward_values(modulus):
    """Full limbs, empty limbs, and values beside the modulus and beside each step of the quotient."""
    values = [0, 1, 2, modulus - 1, modulus, modulus + 1, 2**256 - 1, 2**256, BOUND - 1, 2**255]
    values += [(top << 247) + low for top in (0, 9, 10, 57, 521, 522) for low in (0, 2**247 - 1)]
    values += [sum(0x1FFF << 13 * i for i in range(start, 19, 2)) for start in (0, 1)]
    generator = random.Random(1)
    for _ in range(8):
        limbs = generator.choices([0, 1, 0x1000, 0x1FFE, 0x1FFF, 0x1FFF], k=20)
        values.append(sum(limb << 13 * i for i, limb in enumerate(limbs)) % BOUND)
    return values + [generator.randrange(BOUND) for _ in range(4)]


@functools.cache
def fullest_column(modulus):
    """Operands with every limb full, but for one that makes each of Montgomery's quotients nearly full."""
    full = 2**247 - 1
    candidates = [full - low for low in range(1 << 13)]
    factor = -full * pow(modulus, -1, R)

    def quotients(a):
        q = a * factor % R
        return sum((q >> 13 * i & 0x1FFF) * (modulus >> 13 * (18 - i) & 0x1FFF) for i in range(19))

    return max(candidates, key=quotients), full


def public_point(private):
    key = ec.derive_private_key(int.from_bytes(private), ec.SECP256R1()).public_key()
    return key.public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)


def signature(private, digest):
    key = ec.derive_private_key(int.from_bytes(private), ec.SECP256R1())
    method = ec.ECDSA(utils.Prehashed(hashes.SHA256()), deterministic_signing=True)
    return b"".join(map(encoded, utils.decode_dss_signature(key.sign(digest, method))))


def instructions(function, *arguments, heap=cortex_m.HEAP, thumb=False):
    """Each call gets a core of its own, since what allocation costs depends on the calls before.

    The default heap needs no garbage collection, whose scan of a buffer varies a little with what it holds.
    """
    script = f"from firmware_shims import p256\nreport(count(p256.{function}, *data)[0])"
    return cortex_m.run(script, MODULES, arguments, heap, thumb=thumb)[0]
