"""Constant-time arithmetic modulo the prime of P-256, or modulo its order.

An element is 20 limbs of 13 bits, low limb first, each in a 16-bit word. With limbs so small, a whole
column of products fits 31 bits, so multiplication carries only once and any word size gives one result.
Elements are only partly reduced: every operation takes and gives values below 9/8 * 2^256.

Viper keeps only a function's first two variables in registers, and spills fewer values when a load comes
first in an expression. That explains the order of the arguments and of the terms.
"""

from sys import implementation

from ..hmac import wipe
from .inversion import divide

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
def _store(number: ptr8, a: ptr16, m: ptr16) -> object:
    """Join limbs into 32 big-endian bytes. They are at most the modulus, which gives zero."""
    difference = 0
    limb = 0
    while limb < _LIMBS:
        difference |= a[limb] ^ m[limb]
        limb += 1
    keep = (0 - difference) >> _BITS
    pending = 0
    bits = 0
    limb = 0
    i = 32
    while i:
        i -= 1
        if bits < 8:
            pending |= a[limb] << bits
            bits += _BITS
            limb += 1
        number[i] = pending & keep
        pending >>= 8
        bits -= 8
    return None


@micropython.viper
def _add(times: int, out: ptr16, a: ptr16, b: ptr16, m: ptr16) -> object:
    """out = a + times * b - q * m, for `times` from -9 to 9.

    The modulus is just under 512 in units of the top limb, and the lower limbs add from -9 to 10 of those.
    So this q leaves a result above 0 and below 532 units. The top limb of b may be a signed word.
    """
    minus_q = 0 - ((((b[19] ^ 0x8000) - 0x8000) * times + a[19] - 10) >> 9)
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
    The points' many products have a faster form of this, in loops.py.
    """
    factor = x
    mask = _MASK
    i = 0
    while i < _LIMBS:
        x = a[i]
        low = b[0] * x + t[0]
        q = (low & mask) * factor & mask
        t[1] += (m[0] * q + low) >> _BITS
        j = 1
        while j < _LIMBS:
            t[j - 1] = b[j] * x + m[j] * q + t[j]
            j += 1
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
        self._buffers: list[memoryview] = []
        self._columns = self.buffer(4 * _LIMBS)
        self.modulus = self.constant(modulus)
        self.one = self.constant(1)
        self._number = modulus
        # Each of Newton's steps doubles the correct bits of 1/m, of which m itself has three.
        inverse = low = modulus & _MASK
        for _ in range(3):
            inverse = inverse * (2 - low * inverse & _MASK) & _MASK
        self._factor = -inverse & _MASK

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
        self.multiply(out, out, self.constant((1 << 520) % self._number))
        return out

    def constant(self, public: int) -> memoryview:
        return self.load(public.to_bytes(32, "big"))

    def add(self, out: memoryview, a: memoryview, b: memoryview, times: int) -> None:
        """a + times * b, for `times` from -9 to 9."""
        _add(times, out, a, b, self.modulus)

    def multiply(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _multiply(self._columns, self._factor, out, a, b, self.modulus)

    def inverse(self, a: memoryview) -> memoryview:
        """R^2 / a."""
        f, g, d, e = self.buffer(), self.buffer(), self.buffer(), self.constant((1 << 260) % self._number)
        f[:] = self.modulus
        self.multiply(g, a, self.one)  # A product with one is at most the modulus.
        sign = divide(f, g, d, e, self.modulus, self._factor)
        self.add(d, g, d, sign)  # g has come to zero
        return d

    def publish(self, element: memoryview) -> bytes:
        """element / R as 32 big-endian bytes, fully reduced. Only for a result that is public."""
        out, number = self.buffer(), bytearray(32)
        self.multiply(out, element, self.one)
        _store(number, out, self.modulus)
        return bytes(number)
