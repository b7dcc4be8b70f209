"""Multiples of the base point of P-256 (SP 800-186, section 3.2.1.3), in constant time.

The method is a signed comb (Hamburg, "Fast and compact elliptic-curve cryptography", 2012). Bit i of
scalar + (2^260 - 1) / 2 says whether 2^i G / 2 is added or subtracted. Each limb of that number is a tooth,
five teeth make a block, and table.py has the sums of each block's teeth. That takes 52 additions and 12
doublings.

The sum is the projective X, Y and Z. Scaling all three leaves the point as it is, so they need no
conversion to Montgomery's form.
"""

from sys import implementation

from .field import Field
from .loops import run, select
from .table import BLOCKS

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr16

_PRIME = bytes.fromhex("FFFFFFFF00000001000000000000000000000000FFFFFFFFFFFFFFFFFFFFFFFF")
_B_TIMES_R = bytes.fromhex("C30061DD487483415A220ABF7212ED6ACF005CCA8843090D89CDF6229C4BDDFD")
# (2^260 - 1) / 2, modulo the order.
_COMB_OFFSET = bytes.fromhex("800000077FFFFFF88000000000000001F73BA7E99ACEDB1ADC0E8F499B186820")

_ELEMENT = const(40)  # bytes
_TEETH = const(5)

# The elements of `run`, after its scratch space. QX and QY are a point from the table, times R.
_B = const(4)
_ZERO = const(5)
_X = const(6)
_Y = const(7)
_Z = const(8)
_QX = const(9)
_QY = const(10)
_XX = const(11)
_YY = const(12)
_XY = const(13)
_YZ = const(14)
_XZ = const(15)
_T = const(16)
_ELEMENTS = const(17)

# Its operations.
_TIMES = const(0)
_PLUS = const(1)
_PLUS_3 = const(3)
_PLUS_9 = const(9)
_MINUS = const(0xFF)
_MINUS_3 = const(0xFD)

# Algorithms 4 and 5 of Renes, Costello and Batina, "Complete addition formulas for prime order elliptic
# curves" (2016), which hold for equal points, opposite points and a sum at infinity. Each starts with
# XX = X1 X2, YY = Y1 Y2, Z = Z1 Z2, XY = X1 Y2 + X2 Y1, and YZ and XZ likewise. They finish alike.
# fmt: off
_FINISH = bytes((
    _T, _B, _TIMES, _Z,
    _T, _XZ, _MINUS, _T,
    _X, _YY, _PLUS_3, _T,  # U = yy + 3 (xz - b zz)
    _YY, _YY, _MINUS_3, _T,  # V = yy - 3 (xz - b zz)
    _XZ, _B, _TIMES, _XZ,
    _XZ, _XZ, _MINUS, _XX,
    _XZ, _XZ, _MINUS_3, _Z,  # S = b xz - xx - 3 zz
    _XX, _XX, _MINUS, _Z,  # W = xx - zz
    _Y, _X, _TIMES, _YY,
    _T, _XZ, _TIMES, _XX,
    _Y, _Y, _PLUS_9, _T,  # Y = U V + 9 S W
    _X, _X, _TIMES, _XY,
    _T, _XZ, _TIMES, _YZ,
    _X, _X, _MINUS_3, _T,  # X = U xy - 3 S yz
    _Z, _YY, _TIMES, _YZ,
    _T, _XX, _TIMES, _XY,
    _Z, _Z, _PLUS_3, _T,  # Z = V yz + 3 W xy
))
_DOUBLE = bytes((
    _XX, _X, _TIMES, _X,
    _YY, _Y, _TIMES, _Y,
    _XY, _X, _TIMES, _Y,
    _XY, _XY, _PLUS, _XY,
    _YZ, _Y, _TIMES, _Z,
    _YZ, _YZ, _PLUS, _YZ,
    _XZ, _X, _TIMES, _Z,
    _XZ, _XZ, _PLUS, _XZ,
    _Z, _Z, _TIMES, _Z,
)) + _FINISH
_ADD = bytes((
    _QY, _ZERO, _PLUS, _QY,  # `_choose` sets this sign
    _XX, _X, _TIMES, _QX,
    _YY, _Y, _TIMES, _QY,
    _XY, _X, _PLUS, _Y,
    _T, _QX, _PLUS, _QY,
    _XY, _XY, _TIMES, _T,
    _XY, _XY, _MINUS, _XX,
    _XY, _XY, _MINUS, _YY,
    _YZ, _Z, _TIMES, _QY,
    _YZ, _YZ, _PLUS, _Y,
    _XZ, _Z, _TIMES, _QX,
    _XZ, _XZ, _PLUS, _X,
)) + _FINISH
# fmt: on


@micropython.viper
def _offset(teeth: ptr16, offset: ptr16) -> object:
    """Add as plain integers. The sum is below 2^257, so it fits the limbs."""
    carry = 0
    i = 0
    while i < 20:
        carry = teeth[i] + offset[i] + carry
        teeth[i] = carry & 0x1FFF
        carry >>= 13
        i += 1
    return None


@micropython.viper
def _choose(add: ptr8, teeth: ptr16, first: int, column: int) -> int:
    """The entry for a bit of five teeth. Its sign goes into the steps `add`.

    The table has only the sums that add the top tooth. Each other sum is the negative of one of those.
    """
    bits = 0
    i = _TEETH
    while i:
        i -= 1
        bits = bits << 1 | teeth[first + i] >> column & 1
    negative = (bits >> 4) - 1
    add[2] = negative | 1
    return (bits ^ negative) & 15


@micropython.viper
def _misalignment(block: ptr8) -> int:
    return int(block) & 3  # type: ignore[call-overload,no-any-return]


def _aligned(block: bytes) -> "bytes | bytearray":
    """Frozen firmware may put a constant anywhere, and a Cortex-M0 reads only aligned words."""
    return bytearray(block) if implementation.name == "micropython" and _misalignment(block) else block


def multiply_base(scalar: "bytes | bytearray | memoryview", with_y: bool = True) -> bytes:
    """x and y of scalar * G, for 32 big-endian bytes that are not a multiple of the order."""
    with Field(_PRIME, (_ELEMENTS + 3) * _ELEMENT + len(_ADD)) as f:
        teeth = f.load(scalar)
        _offset(teeth, f.load(_COMB_OFFSET))
        elements, add = f.buffer(_ELEMENTS * _ELEMENT), f.buffer(len(_ADD))
        b, x, y, z = [elements[i * _ELEMENT : (i + 1) * _ELEMENT] for i in (_B, _X, _Y, _Z)]
        b[:], y[:], add[:] = f.load(_B_TIMES_R), f.one, _ADD  # infinity is (0, 1, 0)
        entry, blocks = elements[_QX * _ELEMENT :], [_aligned(block) for block in BLOCKS]
        for column in range(12, -1, -1):
            for i in range(4):
                select(blocks[i], _choose(add, teeth, _TEETH * i, column), entry)
                run(elements, len(add), add)
            if column:
                run(elements, len(_DOUBLE), _DOUBLE)
        point = b""
        for coordinate in (x, y) if with_y else (x,):
            f.divide(coordinate, coordinate, z)
            point += f.publish(coordinate)
        return point
