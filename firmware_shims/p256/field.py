"""Constant-time arithmetic modulo the prime of P-256, or modulo its order.

An element is 20 limbs of 13 bits, low limb first, each in a 16-bit word. With limbs so small, a whole
column of products fits 31 bits, so multiplication carries only once and any word size gives one result.
"""

from struct import unpack
from sys import implementation

from ..hmac import wipe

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
def _add(out: ptr16, a: ptr16, b: ptr16, sign: int, m: ptr16) -> object:
    """out = a + sign * b mod m, for a sum below 2m (sign 1) or a difference of at least -m (sign -1)."""
    mask = _MASK
    excess = (sign + 1) >> 1
    carry = 0
    i = 0
    while i < _LIMBS:
        carry += a[i] + sign * b[i] - excess * m[i]
        out[i] = carry & mask
        carry >>= _BITS
        i += 1
    # The carry is now -1 if the result went below zero, else 0.
    negative = carry
    carry = 0
    i = 0
    while i < _LIMBS:
        carry += out[i] + (m[i] & negative)
        out[i] = carry & mask
        carry >>= _BITS
        i += 1
    return None


@micropython.viper
def _multiply(t: ptr32, b: ptr16, m: ptr16, a: ptr16, out: ptr16, factor: int) -> object:
    """out = a * b / 2^260 mod m, below 2m, for a and b below 2^256. `factor` is -1/m mod 2^13.

    `t` is 20 words of zeros, before and after. A column of it sums at most 19 full products of a and b, and
    the limbs of m times 13 bits. Those limbs total under 13 * 2^13, so a column stays under 2^31.
    """
    mask = _MASK
    i = 0
    while i < _LIMBS:
        x = a[i]
        low = t[0] + x * b[0]
        q = (low & mask) * factor & mask
        # Unrolled, a row takes less than half the instructions.
        t[0] = t[1] + x * b[1] + q * m[1] + ((low + q * m[0]) >> _BITS)
        t[1] = t[2] + x * b[2] + q * m[2]
        t[2] = t[3] + x * b[3] + q * m[3]
        t[3] = t[4] + x * b[4] + q * m[4]
        t[4] = t[5] + x * b[5] + q * m[5]
        t[5] = t[6] + x * b[6] + q * m[6]
        t[6] = t[7] + x * b[7] + q * m[7]
        t[7] = t[8] + x * b[8] + q * m[8]
        t[8] = t[9] + x * b[9] + q * m[9]
        t[9] = t[10] + x * b[10] + q * m[10]
        t[10] = t[11] + x * b[11] + q * m[11]
        t[11] = t[12] + x * b[12] + q * m[12]
        t[12] = t[13] + x * b[13] + q * m[13]
        t[13] = t[14] + x * b[14] + q * m[14]
        t[14] = t[15] + x * b[15] + q * m[15]
        t[15] = t[16] + x * b[16] + q * m[16]
        t[16] = t[17] + x * b[17] + q * m[17]
        t[17] = t[18] + x * b[18] + q * m[18]
        t[18] = x * b[19] + q * m[19]
        i += 1
    carry = 0
    i = 0
    while i < _LIMBS:
        carry += t[i]
        t[i] = 0
        out[i] = carry & mask
        carry >>= _BITS
        i += 1
    return None


class Field:
    """The elements of one computation, which are wiped at the end of a `with` block.

    The first argument of an operation takes the result, and may be an operand too. Results are below the
    modulus. Products are Montgomery's: they come out divided by R = 2^260.
    """

    def __init__(self, modulus: int) -> None:
        self._modulus = modulus
        self._factor = -pow(modulus & _MASK, _MASK >> 1, _MASK + 1) & _MASK
        self._buffers: list[bytearray] = []
        self._columns = self.buffer(4 * _LIMBS)
        self._m = self.constant(modulus)
        self.zero = self.constant(0)
        self.one = self.constant(1)

    def __enter__(self) -> "Field":
        return self

    def __exit__(self, *_: object) -> None:
        for buffer in self._buffers:
            wipe(buffer)

    def buffer(self, size: int = 2 * _LIMBS) -> memoryview:
        self._buffers.append(bytearray(size))
        return memoryview(self._buffers[-1])

    def load(self, number: "bytes | bytearray | memoryview") -> memoryview:
        """An element from 32 big-endian bytes, not reduced."""
        out = self.buffer()
        _load(out, number)
        return out

    def constant(self, public: int) -> memoryview:
        return self.load(public.to_bytes(32, "big"))

    def add(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _add(out, a, b, 1, self._m)

    def subtract(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _add(out, a, b, -1, self._m)

    def multiply(self, out: memoryview, a: memoryview, b: memoryview) -> None:
        _multiply(self._columns, b, self._m, a, out, self._factor)
        _add(out, out, self.zero, 1, self._m)

    def inverse(self, a: memoryview) -> memoryview:
        """R^2 / a, by Fermat's little theorem. The exponent is public, and its top bit is set."""
        out = self.buffer()
        out[:] = a
        for bit in bin(self._modulus - 2)[3:]:
            self.multiply(out, out, out)
            if bit == "1":
                self.multiply(out, out, a)
        return out


def publish(element: memoryview) -> bytes:
    """32 big-endian bytes. This goes through a big integer, so it is only for results that are public."""
    value = 0
    for limb in reversed(unpack("20H", element)):
        value = value << _BITS | limb
    return value.to_bytes(32, "big")
