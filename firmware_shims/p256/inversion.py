"""Inversion in constant time, by division steps.

See Bernstein and Yang, "Fast constant-time gcd computation and modular inversion" (2019). Here delta starts
at 1/2, for which Wuille's "safegcd-bounds" proves that 590 steps are enough for 256 bits.

Numbers have the limbs of field.py, but the top one is a signed 16-bit word. Arm boards get
inversion_thumb.S in place of this file, which is its reference.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr16, uint

_BITS = const(13)
_MASK = const(0x1FFF)
_BATCHES = const(46)  # of 13 steps


@micropython.viper
def divide(limbs: ptr16, x: int) -> int:
    """`limbs` is five elements in a row: f, g, d, e and the modulus m. Pass -1/m mod 2^13 for `x`.

    From f = m, 0 < g < m, d = 0 and e < m, this leaves zero in g and +/- e / g mod m in d. It returns
    that sign. A batch adds at most m to the size of d and e, so they stay within 47 m, and a top limb within
    24,100. No sum of products reaches 2^29.
    """
    factor = x
    start = uint(limbs)
    m = ptr16(start + 160)
    zeta = -1  # -delta - 1/2
    batch = 0
    while batch < _BATCHES:
        batch += 1
        # The low limbs decide 13 steps. They make a matrix, whose rows have |u| + |v| <= 2^13.
        limbs = ptr16(start + 0)
        low_f = limbs[0]
        low_g = limbs[20]
        u = 1
        v = 0
        q = 0
        r = 1
        i = _BITS
        while i:
            x = (zeta >> 15 | 1) * (low_g & 1)  # An odd g gains f, or loses it if delta is positive.
            low_g = low_f * x + low_g
            q = u * x + q
            r = v * x + r
            x >>= 1  # In that last case, f becomes the old g.
            zeta = (zeta ^ x) - 1
            low_f = (low_g & x) + low_f
            u = (q & x) + u << 1
            v = (r & x) + v << 1
            low_g >>= 1
            i -= 1
        # (f, g) and then (d, e) are multiplied by it, and divided by 2^13 modulo m.
        pair = 0
        while pair < 160:
            limbs = ptr16(start + pair)
            pair += 80
            one = limbs[0] * u + limbs[20] * v
            two = limbs[0] * q + limbs[20] * r
            # The multiples of m that make the sums divisible. For f and g they are zero.
            s = (one & _MASK) * factor & _MASK
            t = (two & _MASK) * factor & _MASK
            one = m[0] * s + one >> _BITS
            two = m[0] * t + two >> _BITS
            i = 1
            while i - 20:
                x = m[i]
                one = s * x + one
                two = t * x + two
                x = (limbs[1] ^ 0x8000) - 0x8000
                one = u * x + one
                two = q * x + two
                x = (limbs[21] ^ 0x8000) - 0x8000
                one = v * x + one
                two = r * x + two
                limbs[0] = one & _MASK
                limbs[20] = two & _MASK
                one >>= _BITS
                two >>= _BITS
                limbs = ptr16(uint(limbs) + 2)
                i += 1
            limbs[0] = one
            limbs[20] = two
    return 1 - (ptr16(start + 38)[0] >> 15 << 1)
