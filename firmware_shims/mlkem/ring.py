"""Arithmetic on ML-KEM's polynomials (FIPS 203, section 4.3).

A polynomial is a bytearray of 256 words. Coefficients are reduced lazily: each function states its
bounds, and none is ever negative or reaches 2^30. They steer no branch and no index.

To multiply x by a constant w modulo q, take the factor W = floor(w * 2^32 / q) + 1. The low 32 bits
of x * W are the fractional part of x * w / q, too high by at most x / 2^32. Rounded up to 16 bits
and multiplied by q, they give the remainder:

    ((x * W >> 16 & 0xFFFF) + 1) * q >> 16  ==  x * w mod q,  for 0 <= x <= 2^20

since the two errors come to q * (2^20 / 2^32 + 1 / 2^16) < 1. Only the low bits of the product
are used, so the width of a word does not matter. A call costs more than this, so it is written out.

Arm boards run ring_thumb.S instead.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr32, uint

_Q = const(3329)


def _factors(constants: "list[int]") -> bytearray:
    table = bytearray()
    for w in constants:
        table.extend(((w % _Q << 32) // _Q + 1).to_bytes(4, "little"))
    return table


def _zetas() -> "list[int]":
    """17 to the power of each 7-bit number with its bits reversed (appendix A)."""
    powers = [1]
    for bit in range(6, -1, -1):
        root = pow(17, 1 << bit) % _Q
        powers += [power * root % _Q for power in powers]
    return powers


_ZETAS = _factors(_zetas())
_GAMMAS = _factors([17 * zeta * zeta for zeta in _zetas()])

# What scale() can multiply by. 3303 is 1 / 128, which inverse_ntt() leaves out.
ONE, INVERSE, MINUS_INVERSE = (_factors([w, w << 15]) for w in (1, 3303, -3303))


@micropython.viper
def scale(f: ptr32, factors: ptr32) -> object:
    """Multiply by a constant and reduce: from below 2^30, as two halves of 15 bits, to below q."""
    low, high = factors[0], factors[1]
    i = 256
    while i:
        i -= 1
        x = f[i]
        f[i] = (((x & 0x7FFF) * low + (x >> 15) * high >> 16 & 0xFFFF) + 1) * _Q >> 16
    return None


@micropython.viper
def ntt(f: ptr32) -> object:
    """Algorithm 9. Each of the 7 layers adds at most q: from below 2q to below 9q."""
    g = whole = f  # f and g get viper's two registers. They walk the halves of a group, two words at a time.
    zetas = ptr32(_ZETAS)
    i = 1
    length = 128
    while length >= 2:
        g = whole
        end = 2 * i
        while i < end:
            zeta = zetas[i]
            i += 1
            f = g
            g = ptr32(uint(f) + 4 * length)
            left = length
            while left:
                t = ((g[0] * zeta >> 16 & 0xFFFF) + 1) * _Q >> 16
                g[0] = f[0] + _Q - t
                f[0] += t
                t = ((g[1] * zeta >> 16 & 0xFFFF) + 1) * _Q >> 16
                g[1] = f[1] + _Q - t
                f[1] += t
                f = ptr32(uint(f) + 8)
                g = ptr32(uint(g) + 8)
                left -= 2
        length >>= 1
    return None


@micropython.viper
def inverse_ntt(f: ptr32) -> object:
    """Algorithm 10, times 128. Each layer at most doubles: from below q to below 128q."""
    g = whole = f
    zetas = ptr32(_ZETAS)
    i = 127
    length = 2
    while length <= 128:
        g = whole
        end = i >> 1
        while i > end:
            zeta = zetas[i]
            i -= 1
            f = g
            g = ptr32(uint(f) + 4 * length)
            left = length
            while left:
                t = g[0] + 64 * _Q - f[0]
                f[0] += g[0]
                g[0] = ((t * zeta >> 16 & 0xFFFF) + 1) * _Q >> 16
                t = g[1] + 64 * _Q - f[1]
                f[1] += g[1]
                g[1] = ((t * zeta >> 16 & 0xFFFF) + 1) * _Q >> 16
                f = ptr32(uint(f) + 8)
                g = ptr32(uint(g) + 8)
                left -= 2
        length <<= 1
    return None


@micropython.viper
def add_product(h: ptr32, f: ptr32, g: ptr32) -> object:
    """h += f * g (algorithms 11 and 12), for f below 2^12 and g below 9q.

    That adds less than 18q * 2^12, so four products and 9q more stay below 2^30.
    """
    gammas = ptr32(_GAMMAS)
    i = 256
    while i:
        j = i - 1
        i -= 2
        f0, f1 = f[i], f[j]
        g0, g1 = g[i], g[j]
        h[i] = (((gammas[i >> 1] * g1 >> 16 & 0xFFFF) + 1) * _Q >> 16) * f1 + f0 * g0 + h[i]
        h[j] = f0 * g1 + f1 * g0 + h[j]
    return None


@micropython.viper
def add(f: ptr32, g: ptr32) -> object:
    i = 256
    while i:
        i -= 1
        f[i] += g[i]
    return None
