"""The public half of an expanded ML-DSA key (FIPS 204), which neither library derives.

This is plain Python and not constant-time. It runs only when such a key file is opened.
"""

import hashlib

from ..errors import BadInput

_Q = 8380417
_PARAMETERS = {"ml-dsa-44": (4, 4, 2), "ml-dsa-65": (6, 5, 4), "ml-dsa-87": (8, 7, 2)}  # k, l, eta
_ZETAS = [pow(1753, int(f"{i:08b}"[::-1], 2), _Q) for i in range(256)]


def public_key_of(name: str, expanded: bytes) -> bytes:
    """Recompute t = A s1 + s2, and check it against the t0 and the hash that the key holds."""
    rows, columns, eta = _PARAMETERS[name]
    bits = (2 * eta).bit_length()
    t0_start = 128 + 32 * bits * (rows + columns)
    if len(expanded) != t0_start + 416 * rows:
        raise BadInput(f"this {name} key has {len(expanded)} bytes, not {t0_start + 416 * rows}")
    rho = expanded[:32]
    short = _unpack(expanded[128:t0_start], bits, eta)
    s1 = [_ntt(polynomial) for polynomial in short[:columns]]
    public, intact = rho, True
    for row, t0 in enumerate(_unpack(expanded[t0_start:], 13, 1 << 12)):
        matrix = [_sample(rho + bytes((column, row))) for column in range(columns)]
        product = _inverse_ntt(
            [sum(a[i] * s[i] for a, s in zip(matrix, s1, strict=True)) for i in range(256)]
        )
        high = [(p + s) % _Q - low for p, s, low in zip(product, short[columns + row], t0, strict=True)]
        intact &= not any(value & 0x1FFF for value in high)
        public += sum((value >> 13 & 0x3FF) << 10 * i for i, value in enumerate(high)).to_bytes(320, "little")
    if not intact or hashlib.shake_256(public).digest(64) != expanded[64:128]:
        raise BadInput(f"this {name} key is damaged: its public and private halves disagree")
    return public


def _unpack(data: bytes, bits: int, bound: int) -> list[list[int]]:
    size = 32 * bits
    packed = (int.from_bytes(data[start : start + size], "little") for start in range(0, len(data), size))
    return [[bound - (number >> bits * i & (1 << bits) - 1) for i in range(256)] for number in packed]


def _sample(seed: bytes) -> list[int]:
    stream = hashlib.shake_128(seed).digest(3 * 384)  # one candidate in 1,000 is rejected
    candidates = (int.from_bytes(stream[i : i + 3], "little") & 0x7FFFFF for i in range(0, len(stream), 3))
    return [value for value in candidates if value < _Q][:256]


def _ntt(w: list[int]) -> list[int]:
    for half in (128, 64, 32, 16, 8, 4, 2, 1):
        for start in range(0, 256, 2 * half):
            zeta = _ZETAS[(256 + start) // (2 * half)]
            for j in range(start, start + half):
                t = zeta * w[j + half] % _Q
                w[j], w[j + half] = w[j] + t, w[j] - t
    return w


def _inverse_ntt(w: list[int]) -> list[int]:
    for half in (1, 2, 4, 8, 16, 32, 64, 128):
        for start in range(0, 256, 2 * half):
            zeta = _ZETAS[(512 - start) // (2 * half) - 1]
            for j in range(start, start + half):
                w[j], w[j + half] = w[j] + w[j + half], zeta * (w[j + half] - w[j]) % _Q
    scale = pow(256, -1, _Q)
    return [value * scale % _Q for value in w]
