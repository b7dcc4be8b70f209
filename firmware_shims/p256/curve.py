"""Multiples of the base point of P-256 (SP 800-186, section 3.2.1.3), in constant time.

A point is three elements in a row, the projective X, Y and Z. Scaling all three leaves the point as it is,
so coordinates need no conversion to Montgomery's form.
"""

from sys import implementation

from .field import Field

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr32

_ELEMENT = const(40)
_POINT = const(120)
_POINT_WORDS = const(30)
_ENTRIES = const(16)

_PRIME = 0xFFFFFFFF00000001000000000000000000000000FFFFFFFFFFFFFFFFFFFFFFFF
_B = 0x5AC635D8AA3A93E7B3EBBD55769886BC651D06B0CC53B0F63BCE3C3E27D2604B
# The teeth of the comb: x and y of G, 2^64 G, 2^128 G and 2^192 G.
_TEETH = (
    b"\x6b\x17\xd1\xf2\xe1\x2c\x42\x47\xf8\xbc\xe6\xe5\x63\xa4\x40\xf2"
    b"\x77\x03\x7d\x81\x2d\xeb\x33\xa0\xf4\xa1\x39\x45\xd8\x98\xc2\x96"
    b"\x4f\xe3\x42\xe2\xfe\x1a\x7f\x9b\x8e\xe7\xeb\x4a\x7c\x0f\x9e\x16"
    b"\x2b\xce\x33\x57\x6b\x31\x5e\xce\xcb\xb6\x40\x68\x37\xbf\x51\xf5"
    b"\x0f\xa8\x22\xbc\x28\x11\xaa\xa5\x84\x92\x59\x2e\x32\x6e\x25\xde"
    b"\x29\x49\x3b\xaa\xad\x65\x1f\x7e\x90\xe7\x5c\xb4\x8e\x14\xdb\x63"
    b"\xbf\xf4\x4a\xe8\xf5\xdb\xa8\x0d\x6f\x4a\xd4\xbc\xb3\xdf\x18\x8b"
    b"\x34\xb1\xa6\x50\x50\xfe\x82\xf5\xe4\x11\x24\x54\x5f\x46\x2e\xe7"
    b"\x44\x7d\x73\x9b\xee\xdb\x5e\x67\xfb\x98\x2f\xd5\x88\xc6\x76\x6e"
    b"\xfc\x35\xff\x7d\xc2\x97\xea\xc3\x57\xc8\x4f\xc9\xd7\x89\xbd\x85"
    b"\x2d\x48\x25\xab\x83\x41\x31\xee\xe1\x2e\x9d\x95\x3a\x4a\xaf\xf7"
    b"\x3d\x34\x9b\x95\xa7\xfa\xe5\x00\x0c\x7e\x33\xc9\x72\xe2\x5b\x32"
    b"\xa6\xd3\x96\x77\xa7\x84\x92\x76\x27\x36\xff\x83\x44\x31\x5f\xc5"
    b"\x96\x43\x95\x91\xa3\xc6\xb9\x4a\x6c\xf2\x0f\xfb\x31\x37\x28\xbe"
    b"\x67\x4f\x84\x74\x9b\x0b\x88\x16\x66\xb8\xba\xbd\x2d\x27\xec\xdf"
    b"\x82\x4a\x92\x0c\x22\x84\x05\x9b\xf2\xba\xb8\x33\xc3\x57\xf5\xf4"
)


@micropython.viper
def _select(out: ptr32, table: ptr32, scalar: ptr8, column: int) -> object:
    """Copy the entry that bits column, column + 64, ... of the scalar name, reading every entry."""
    wanted = 0
    i = 7 - (column >> 3)
    while i < 32:
        wanted = wanted << 1 | scalar[i] >> (column & 7) & 1
        i += 8
    entry = 0
    while entry < _ENTRIES:
        mask = ((entry ^ wanted) - 1) >> 4
        start = entry * _POINT_WORDS
        i = 0
        while i < _POINT_WORDS:
            out[i] ^= (table[start + i] ^ out[i]) & mask
            i += 1
        entry += 1
    return None


def _coordinates(point: memoryview) -> "list[memoryview]":
    return [point[i : i + _ELEMENT] for i in range(0, _POINT, _ELEMENT)]


def _add(f: Field, work: "list[memoryview]", p: "list[memoryview]", q: "list[memoryview]") -> None:
    """p += q, for any two points: equal, opposite or at infinity.

    This is algorithm 4 of Renes, Costello and Batina, "Complete addition formulas for prime order elliptic
    curves" (2016). `work` is the curve's b times R, then seven temporaries.
    """
    add, multiply = f.add, f.multiply
    b, xx, yy, zz, xy, yz, xz, t = work
    squares = (xx, yy, zz)
    for i in range(3):
        multiply(squares[i], p[i], q[i])
    for cross, i, j in ((xy, 0, 1), (yz, 1, 2), (xz, 0, 2)):  # xy = X1 Y2 + X2 Y1, and so on
        add(cross, p[i], p[j], 1)
        add(t, q[i], q[j], 1)
        multiply(cross, cross, t)
        add(cross, cross, squares[i], -1)
        add(cross, cross, squares[j], -1)
    x, y, z = p
    multiply(t, b, zz)
    add(t, xz, t, -1)
    add(x, yy, t, 3)  # U = yy + 3 (xz - b zz)
    add(z, yy, t, -3)  # V = yy - 3 (xz - b zz)
    multiply(xz, b, xz)
    add(xz, xz, xx, -1)
    add(xz, xz, zz, -3)  # S = b xz - xx - 3 zz
    add(xx, xx, zz, -1)  # T = xx - zz
    multiply(y, x, z)
    multiply(t, xz, xx)
    add(y, y, t, 9)  # Y = U V + 9 S T
    multiply(x, x, xy)
    multiply(t, xz, yz)
    add(x, x, t, -3)  # X = U xy - 3 S yz
    multiply(z, z, yz)
    multiply(t, xx, xy)
    add(z, z, t, 3)  # Z = V yz + 3 T xy


def _table(f: Field, work: "list[memoryview]") -> memoryview:
    """Every sum of teeth. Bit i of an entry's number says whether tooth i is in it."""
    table = f.buffer(_ENTRIES * _POINT)
    table[_ELEMENT : 2 * _ELEMENT] = f.one  # infinity is (0, 1, 0)
    size = _POINT
    for i in range(0, len(_TEETH), 64):
        table[size : 2 * size] = table[:size]
        x, y, z = tooth = _coordinates(table[size:])
        x[:], y[:], z[:] = f.load(_TEETH[i : i + 32]), f.load(_TEETH[i + 32 : i + 64]), f.one
        for start in range(size + _POINT, 2 * size, _POINT):
            _add(f, work, _coordinates(table[start:]), tooth)
        size *= 2
    return table


def multiply_base(scalar: "bytes | bytearray | memoryview") -> bytes:
    """x and y of scalar * G, for 32 big-endian bytes that are not a multiple of the order."""
    with Field(_PRIME) as f:
        work = [f.constant((_B << 260) % _PRIME)] + [f.buffer() for _ in range(7)]
        table = _table(f, work)
        first, entry = f.buffer(_POINT), f.buffer(_POINT)
        total, addend = _coordinates(first), _coordinates(entry)
        _select(first, table, scalar, 63)
        for column in range(62, -1, -1):
            _add(f, work, total, total)
            _select(entry, table, scalar, column)
            _add(f, work, total, addend)
        x, y, z = total
        scale = f.inverse(z)
        f.multiply(x, x, scale)
        f.multiply(y, y, scale)
        return f.publish(x) + f.publish(y)
