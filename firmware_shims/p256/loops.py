"""The inner loops of P-256: the steps of a point operation, and the lookup of a point.

Arm boards get loops_thumb.S in place of this file, which is its reference. Elements and their bounds are
those of field.py. Viper keeps only a function's first two variables in registers, and spills fewer values
when a load comes first in an expression. That explains the order of the arguments and of the terms.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr16, ptr32, uint

_LIMBS = const(20)
_BITS = const(13)
_MASK = const(0x1FFF)
_ELEMENT = const(40)  # bytes
_ENTRIES = const(16)


@micropython.viper
def run(t: ptr32, x: int, steps: ptr8) -> object:
    """Do `x` bytes of steps, modulo the prime, on the row of elements `t`.

    A step is four bytes: out, a, an operation and b. All but the third are numbers of elements, and may be
    equal. Operation 0 gives a * b / R. Any other is a signed factor from -9 to 9, and gives a + factor * b.
    Elements 0 to 3 are scratch space, which is zero before and after.
    """
    elements = uint(t)
    size = x
    while size:
        out = ptr16(elements + steps[0] * _ELEMENT)
        a = ptr16(elements + steps[1] * _ELEMENT)
        factor = (steps[2] ^ 0x80) - 0x80
        b = ptr16(elements + steps[3] * _ELEMENT)
        steps = ptr8(uint(steps) + 4)
        size -= 4
        if factor:
            # As field._add, with constant indexes, which take half the instructions of a loop.
            # The prime's terms are in limbs 0, 7, 14, 17 and 19. `x` is a limb and a carry.
            q = (b[19] * factor + a[19] - 10) >> 9
            x = b[0] * factor + a[0] + q
            out[0] = x & _MASK
            x = b[1] * factor + a[1] + (x >> _BITS)
            out[1] = x & _MASK
            x = b[2] * factor + a[2] + (x >> _BITS)
            out[2] = x & _MASK
            x = b[3] * factor + a[3] + (x >> _BITS)
            out[3] = x & _MASK
            x = b[4] * factor + a[4] + (x >> _BITS)
            out[4] = x & _MASK
            x = b[5] * factor + a[5] + (x >> _BITS)
            out[5] = x & _MASK
            x = b[6] * factor + a[6] + (x >> _BITS)
            out[6] = x & _MASK
            x = b[7] * factor + a[7] + (x >> _BITS) - (q << 5)
            out[7] = x & _MASK
            x = b[8] * factor + a[8] + (x >> _BITS)
            out[8] = x & _MASK
            x = b[9] * factor + a[9] + (x >> _BITS)
            out[9] = x & _MASK
            x = b[10] * factor + a[10] + (x >> _BITS)
            out[10] = x & _MASK
            x = b[11] * factor + a[11] + (x >> _BITS)
            out[11] = x & _MASK
            x = b[12] * factor + a[12] + (x >> _BITS)
            out[12] = x & _MASK
            x = b[13] * factor + a[13] + (x >> _BITS)
            out[13] = x & _MASK
            x = b[14] * factor + a[14] + (x >> _BITS) - (q << 10)
            out[14] = x & _MASK
            x = b[15] * factor + a[15] + (x >> _BITS)
            out[15] = x & _MASK
            x = b[16] * factor + a[16] + (x >> _BITS)
            out[16] = x & _MASK
            x = b[17] * factor + a[17] + (x >> _BITS) + (q << 3)
            out[17] = x & _MASK
            x = b[18] * factor + a[18] + (x >> _BITS)
            out[18] = x & _MASK
            x = b[19] * factor + a[19] + (x >> _BITS) - (q << 9)
            out[19] = x & _MASK
            continue
        i = 0
        while i < _LIMBS:
            # Add a limb of a times b, then q times the prime, and move down a limb. The prime is -1 modulo
            # 2^96, so q is the low limb, and the prime plus 1 has only five limbs that are not zero.
            # A column sums at most 21 products of full limbs and a few small ones, so it is under 2^31.
            x = a[i]
            low = b[0] * x + t[0]
            q = low & _MASK
            t[0] = b[1] * x + t[1] + (low >> _BITS)
            t[1] = b[2] * x + t[2]
            t[2] = b[3] * x + t[3]
            t[3] = b[4] * x + t[4]
            t[4] = b[5] * x + t[5]
            t[5] = b[6] * x + t[6]
            t[6] = b[7] * x + t[7] + (q << 5)
            t[7] = b[8] * x + t[8]
            t[8] = b[9] * x + t[9]
            t[9] = b[10] * x + t[10]
            t[10] = b[11] * x + t[11]
            t[11] = b[12] * x + t[12]
            t[12] = b[13] * x + t[13]
            t[13] = b[14] * x + t[14] + (q << 10)
            t[14] = b[15] * x + t[15]
            t[15] = b[16] * x + t[16]
            t[16] = b[17] * x + t[17] + q * 0x1FF8
            t[17] = b[18] * x + t[18] + q * 0x1FFF
            t[18] = b[19] * x + q * 0x1FF
            i += 1
        carry = 0
        x = 0  # now the index, which is cheaper in a register
        while x - _LIMBS:
            carry = t[x] + carry
            t[x] = 0
            out[x] = carry & _MASK
            carry >>= _BITS
            x += 1
    return None


@micropython.viper
def select(block: ptr32, mask: int, out: ptr32) -> object:
    """Copy the entry numbered `mask`, of a block's 16 entries of two elements, reading them all."""
    wanted = mask
    entry = 0
    while entry < _ENTRIES:
        mask = ((entry ^ wanted) - 1) >> 4
        words = out
        i = 5
        while i:
            words[0] = (block[0] ^ words[0]) & mask ^ words[0]
            words[1] = (block[1] ^ words[1]) & mask ^ words[1]
            words[2] = (block[2] ^ words[2]) & mask ^ words[2]
            words[3] = (block[3] ^ words[3]) & mask ^ words[3]
            words = ptr32(uint(words) + 16)
            block = ptr32(uint(block) + 16)
            i -= 1
        entry += 1
    return None
