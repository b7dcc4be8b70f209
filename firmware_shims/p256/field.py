"""Constant-time arithmetic modulo the prime of P-256, or modulo its order.

An element is 20 limbs of 13 bits, low limb first, each in a 16-bit word. With limbs so small, a whole
column of products fits 31 bits, so multiplication carries only once and any word size gives one result.
Elements are only partly reduced: every operation takes and gives values below 9/8 * 2^256.

Viper keeps only a function's first two variables in registers, and spills fewer values when a load comes
first in an expression. That explains the order of the arguments and of the terms.
"""

from struct import unpack
from sys import implementation

from ..hmac import equal, wipe

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr16, ptr32

_LIMBS = const(20)
_BITS = const(13)
_MASK = const(0x1FFF)


@micropython.viper
def _load(out: ptr16, number: ptr8) -> object:
    """Split 32 big-endian bytes into limbs."""
    pending = 0
    bits = 0
    limb = 0
    i = 32
    while i:
        i -= 1
        pending |= number[i] << bits
        bits += 8
        if bits >= _BITS:
            out[limb] = pending & _MASK
            pending >>= _BITS
            bits -= _BITS
            limb += 1
    out[limb] = pending
    return None


@micropython.viper
def _add(times: int, out: ptr16, a: ptr16, b: ptr16, m: ptr16) -> object:
    """out = a + times * b - q * m, for `times` from -9 to 9.

    The modulus is just under 512 in units of the top limb, and the lower limbs add from -9 to 10 of those.
    So this q leaves a result above 0 and below 532 units.
    """
    minus_q = 0 - ((b[19] * times + a[19] - 10) >> 9)
    mask = _MASK
    carry = 0
    i = 0
    while i < _LIMBS:
        carry = b[i] * times + m[i] * minus_q + a[i] + carry
        out[i] = carry & mask
        carry >>= _BITS
        i += 1
    return None


@micropython.viper
def _multiply(t: ptr32, x: int, out: ptr16, a: ptr16, b: ptr16, m: ptr16) -> object:
    """out = a * b / R mod m, which is below m + a * b / R. Pass -1/m mod 2^13 for `x`.

    `t` is 20 words of zeros, before and after. A column of it sums at most 19 full products of a and b, and
    the limbs of m times 13 bits. Those limbs total under 12 * 2^13, so a column stays under 2^31.
    """
    factor = x
    mask = _MASK
    i = 0
    while i < _LIMBS:
        x = a[i]
        low = b[0] * x + t[0]
        q = (low & mask) * factor & mask
        # As a loop, a row would take twice the instructions.
        t[0] = ((m[0] * q + low) >> _BITS) + b[1] * x + m[1] * q + t[1]
        t[1] = b[2] * x + m[2] * q + t[2]
        t[2] = b[3] * x + m[3] * q + t[3]
        t[3] = b[4] * x + m[4] * q + t[4]
        t[4] = b[5] * x + m[5] * q + t[5]
        t[5] = b[6] * x + m[6] * q + t[6]
        t[6] = b[7] * x + m[7] * q + t[7]
        t[7] = b[8] * x + m[8] * q + t[8]
        t[8] = b[9] * x + m[9] * q + t[9]
        t[9] = b[10] * x + m[10] * q + t[10]
        t[10] = b[11] * x + m[11] * q + t[11]
        t[11] = b[12] * x + m[12] * q + t[12]
        t[12] = b[13] * x + m[13] * q + t[13]
        t[13] = b[14] * x + m[14] * q + t[14]
        t[14] = b[15] * x + m[15] * q + t[15]
        t[15] = b[16] * x + m[16] * q + t[16]
        t[16] = b[17] * x + m[17] * q + t[17]
        t[17] = b[18] * x + m[18] * q + t[18]
        t[18] = b[19] * x + m[19] * q
        i += 1
    x = 0  # now the carry
    i = 0
    while i < _LIMBS:
        x = t[i] + x
        t[i] = 0
        out[i] = x & mask
        x >>= _BITS
        i += 1
    return None


class Field:
    """The elements of one computation, which are wiped at the end of a `with` block.

    The first argument of an operation takes the result, and may be an operand too. Products are
    Montgomery's: they come out divided by R = 2^260.
    """

    def __init__(self, modulus: int) -> None:
        self._modulus = modulus
        self._factor = -pow(modulus & _MASK, _MASK >> 1, _MASK + 1) & _MASK
        self._buffers: list[memoryview] = []
        self._columns = self.buffer(4 * _LIMBS)
        self._m = self.constant(modulus)
        self.one = self.constant(1)
        self._r_squared = self.constant(pow(2, 520, modulus))

    def __enter__(self) -> "Field":
        return self

    def __exit__(self, *_: object) -> None:
        for buffer in self._buffers:
            wipe(buffer)

    def buffer(self, size: int = 2 * _LIMBS) -> memoryview:
        self._buffers.append(memoryview(bytearray(size)))
        return self._buffers[-1]

    def load(self, number: "bytes | bytearray | memoryview") -> memoryview:
        """An element from 32 big-endian bytes."""
        out = self.buffer()
        _load(out, number)
        return out

    def scaled(self, number: bytes) -> memoryview:
        """32 big-endian bytes times R, which is Montgomery's form."""
        out = self.load(number)
        self.multiply(out, out, self._r_squared)
        return out

    def constant(self, public: int) -> memoryview:
        return self.load(public.to_bytes(32, "big"))

    def add(self, out: memoryview, a: memoryview, b: memoryview, times: int) -> None:
        """a + times * b, for `times` from -9 to 9."""
        _add(times, out, a, b, self._m)

    def multiply(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _multiply(self._columns, self._factor, out, a, b, self._m)

    def inverse(self, a: memoryview) -> memoryview:
        """R^2 / a, by Fermat's little theorem. The exponent is public; its first octal digit is 1."""
        multiply = self.multiply
        powers = [a] + [self.buffer() for _ in range(6)]
        for i in range(6):
            multiply(powers[i + 1], powers[i], a)
        out = self.buffer()
        out[:] = a
        for digit in oct(self._modulus - 2)[3:]:
            for _ in range(3):
                multiply(out, out, out)
            if digit != "0":
                multiply(out, out, powers[int(digit) - 1])
        return out

    def publish(self, element: memoryview) -> bytes:
        """element / R as 32 big-endian bytes, fully reduced. Only for a result that is public."""
        out = self.buffer(2 * _LIMBS + 2)
        self.multiply(out, element, self.one)
        limbs = unpack("21H", out)
        number = bytearray(32)
        for i in range(32):
            limb, shift = divmod(8 * i, _BITS)
            number[31 - i] = (limbs[limb] | limbs[limb + 1] << _BITS) >> shift & 0xFF
        # A product with one is at most the modulus.
        return bytes(32 if equal(number, self._modulus.to_bytes(32, "big")) else number)
