"""Inversion in constant time, by division steps.

See Bernstein and Yang, "Fast constant-time gcd computation and modular inversion" (2019). Here delta starts
at 1/2, for which Wuille's "safegcd-bounds" proves that 590 steps are enough for 256 bits.

Numbers have the limbs of field.py, but the top one is a signed 16-bit word.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr16

_BITS = const(13)
_MASK = const(0x1FFF)
_BATCHES = const(46)  # of 13 steps


@micropython.viper
def divide(f: ptr16, g: ptr16, d: ptr16, e: ptr16, m: ptr16, factor: int) -> int:
    """From f = m, 0 < g < m and d = 0, leave +/- e / g mod m in d, and return that sign.

    `factor` is -1/m mod 2^13. A batch adds at most m to the size of d and e, so they stay within 47 m, and a
    top limb within 24,100. No sum of products reaches 2^29.
    """
    zeta = -1  # -delta - 1/2
    batch = 0
    while batch < _BATCHES:
        batch += 1
        # The low limbs decide 13 steps. They make a matrix, whose rows have |u| + |v| <= 2^13.
        x = f[0]
        y = g[0]
        u = 1
        v = 0
        q = 0
        r = 1
        i = 0
        while i < _BITS:
            positive = zeta >> 15
            odd = 0 - (y & 1)
            y = ((x ^ positive) - positive & odd) + y
            q = ((u ^ positive) - positive & odd) + q
            r = ((v ^ positive) - positive & odd) + r
            swap = positive & odd
            zeta = (zeta ^ swap) - 1
            x = (y & swap) + x
            u = (q & swap) + u << 1
            v = (r & swap) + v << 1
            y >>= 1
            i += 1
        # (f, g) and then (d, e) are multiplied by it, and divided by 2^13 modulo m.
        first = f
        second = g
        pair = 0
        while pair < 2:
            x = first[0]
            y = second[0]
            # The multiples of m that make the sums divisible. For f and g they are zero.
            s = (u * x + v * y & _MASK) * factor & _MASK
            t = (q * x + r * y & _MASK) * factor & _MASK
            one = m[0] * s + u * x + v * y >> _BITS
            two = m[0] * t + q * x + r * y >> _BITS
            i = 1
            while i < 20:
                x = first[i]
                y = second[i]
                if i == 19:
                    x = (x ^ 0x8000) - 0x8000
                    y = (y ^ 0x8000) - 0x8000
                one = m[i] * s + u * x + v * y + one
                two = m[i] * t + q * x + r * y + two
                first[i - 1] = one & _MASK
                second[i - 1] = two & _MASK
                one >>= _BITS
                two >>= _BITS
                i += 1
            first[19] = one
            second[19] = two
            first = d
            second = e
            pair += 1
    return 1 - (f[19] >> 15 << 1)
