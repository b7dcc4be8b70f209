"""The inner loops of P-256: the steps of a point operation, and the lookup of a point.

Arm boards get loops_thumb.S in place of this file, which is its reference. Elements and their bounds are
those of field.py. Viper keeps only a function's first two variables in registers, and spills fewer values
when a load comes first in an expression. That explains the order of the arguments and of the terms.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr16, ptr32

_LIMBS = const(20)
_BITS = const(13)
_MASK = const(0x1FFF)
_PRIME = const(80)  # the place of element 4, in limbs
_ENTRIES = const(16)
_ENTRY_WORDS = const(20)


@micropython.viper
def run(t: ptr32, x: int, steps: ptr8) -> object:
    """Do `x` bytes of steps, modulo the prime, on the row of elements `t`.

    A step is four bytes: out, a, an operation and b. All but the third are numbers of elements, and may be
    equal. Operation 0 gives a * b / R. Any other is a signed factor from -9 to 9, and gives a + factor * b.
    Elements 0 to 3 are scratch space, which starts as zeros, and element 4 holds the prime.
    """
    w = ptr16(t)
    mask = _MASK
    size = x
    at = 0
    while at < size:
        out = steps[at] * _LIMBS
        a = steps[at + 1] * _LIMBS
        factor = (steps[at + 2] ^ 0x80) - 0x80
        b = steps[at + 3] * _LIMBS
        at += 4
        i = 0
        if factor:
            # As field._add.
            q = 0 - ((w[b + 19] * factor + w[a + 19] - 10) >> 9)
            x = 0  # now the carry
            while i < _LIMBS:
                x = w[b + i] * factor + x
                x = w[i + _PRIME] * q + x
                x = w[a + i] + x
                w[out + i] = x & mask
                x >>= _BITS
                i += 1
            continue
        # Words 0 to 9 take a copy of b, for constant indexes, and words 10 to 29 are the columns.
        b >>= 1
        while i < 10:
            t[i] = t[b + i]
            i += 1
        b = a + _LIMBS
        while a < b:
            # Add a limb of a times b, then q times the prime, and move down a limb. The prime is -1 modulo
            # 2^96, so q is the low limb, and the prime plus 1 has only five limbs that are not zero.
            # A column sums at most 21 products of full limbs and a few small ones, so it is under 2^31.
            x = w[a]
            low = w[0] * x + t[10]
            q = low & mask
            t[10] = w[1] * x + t[11] + (low >> _BITS)
            t[11] = w[2] * x + t[12]
            t[12] = w[3] * x + t[13]
            t[13] = w[4] * x + t[14]
            t[14] = w[5] * x + t[15]
            t[15] = w[6] * x + t[16]
            t[16] = w[7] * x + t[17] + (q << 5)
            t[17] = w[8] * x + t[18]
            t[18] = w[9] * x + t[19]
            t[19] = w[10] * x + t[20]
            t[20] = w[11] * x + t[21]
            t[21] = w[12] * x + t[22]
            t[22] = w[13] * x + t[23]
            t[23] = w[14] * x + t[24] + (q << 10)
            t[24] = w[15] * x + t[25]
            t[25] = w[16] * x + t[26]
            t[26] = w[17] * x + t[27] + q * 0x1FF8
            t[27] = w[18] * x + t[28] + q * mask
            t[28] = w[19] * x + q * 0x1FF
            a += 1
        x = 0  # now the carry
        i = 10
        out -= 10
        while i < 30:
            x = t[i] + x
            t[i] = 0
            w[out + i] = x & mask
            x >>= _BITS
            i += 1
    return None


@micropython.viper
def select(out: ptr32, wanted: int, block: ptr32) -> object:
    """Copy one of a block's 16 entries of two elements, reading them all."""
    entry = 0
    while entry < _ENTRIES:
        mask = ((entry ^ wanted) - 1) >> 4
        start = entry * _ENTRY_WORDS
        i = 0
        while i < _ENTRY_WORDS:
            out[i] = (block[start + i] ^ out[i]) & mask ^ out[i]
            i += 1
        entry += 1
    return None
