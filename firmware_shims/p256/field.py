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
ELEMENT = const(40)  # bytes
_OWN = const(8 * ELEMENT)  # that a Field uses itself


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
def _store(number: ptr8, a: ptr16) -> object:
    """Join the limbs of a value below 2^256 into 32 big-endian bytes."""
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
        number[i] = pending
        pending >>= 8
        bits -= 8
    return None


@micropython.viper
def _reduce(out: ptr16, a: ptr16, m: ptr16) -> object:
    """out = a mod m. An element is below 2 m, so m is subtracted unless that would borrow."""
    borrow = 0
    i = 0
    while i < _LIMBS:
        borrow = (a[i] - m[i] + borrow) >> _BITS
        i += 1
    subtract = borrow + 1
    borrow = 0
    i = 0
    while i < _LIMBS:
        borrow = a[i] - m[i] * subtract + borrow
        out[i] = borrow & _MASK
        borrow >>= _BITS
        i += 1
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

    def __init__(self, modulus: bytes, size: int) -> None:
        """`size` bytes are shared out as buffers: on a board, each allocation searches the heap."""
        self._free = self._memory = memoryview(bytearray(_OWN + size))
        self._columns = self.buffer(4 * _LIMBS)
        self._division = self.buffer(5 * ELEMENT)
        self._m = self._division[4 * ELEMENT :]
        _load(self._m, modulus)
        self.one = self.buffer()
        self.one[0] = 1
        # Each of Newton's steps doubles the correct bits of 1/m, of which m itself has three.
        inverse = low = (modulus[30] << 8 | modulus[31]) & _MASK
        for _ in range(3):
            inverse = inverse * (2 - low * inverse & _MASK) & _MASK
        self._factor = -inverse & _MASK

    def __enter__(self) -> "Field":
        return self

    def __exit__(self, *_: object) -> None:
        wipe(self._memory)

    def buffer(self, size: int = ELEMENT) -> memoryview:
        """Zeros. The size must be a multiple of 4, so that each buffer is aligned for words."""
        if size > len(self._free):  # Viper checks no index.
            raise MemoryError
        buffer, self._free = self._free[:size], self._free[size:]
        return buffer

    def load(self, number: "bytes | bytearray | memoryview") -> memoryview:
        """An element from 32 big-endian bytes."""
        out = self.buffer()
        _load(out, number)
        return out

    def add(self, out: memoryview, a: memoryview, b: memoryview, times: int) -> None:
        """a + times * b, for `times` from -9 to 9."""
        _add(times, out, a, b, self._m)

    def multiply(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _multiply(self._columns, self._factor, out, a, b, self._m)

    def divide(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        """a / b, where b is not a multiple of the modulus."""
        f, g, d, e = [self._division[i : i + ELEMENT] for i in range(0, 4 * ELEMENT, ELEMENT)]
        f[:] = self._m
        _reduce(g, b, self._m)
        wipe(d)
        _reduce(e, a, self._m)
        self.add(out, g, d, divide(self._division, self._factor))

    def publish(self, element: memoryview) -> bytes:
        """The element, which this reduces fully, as 32 big-endian bytes. Only for a result that is public."""
        number = bytearray(32)
        _reduce(element, element, self._m)
        _store(number, element)
        return bytes(number)
