"""Multiples of the base point of P-256 (SP 800-186, section 3.2.1.3), in constant time.

A point is three elements in a row, the projective X, Y and Z. Scaling all three leaves the point as it is,
so coordinates need no conversion to Montgomery's form.
"""

from sys import implementation

from .field import Field, publish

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
    (
        0x6B17D1F2E12C4247F8BCE6E563A440F277037D812DEB33A0F4A13945D898C296,
        0x4FE342E2FE1A7F9B8EE7EB4A7C0F9E162BCE33576B315ECECBB6406837BF51F5,
    ),
    (
        0x0FA822BC2811AAA58492592E326E25DE29493BAAAD651F7E90E75CB48E14DB63,
        0xBFF44AE8F5DBA80D6F4AD4BCB3DF188B34B1A65050FE82F5E41124545F462EE7,
    ),
    (
        0x447D739BEEDB5E67FB982FD588C6766EFC35FF7DC297EAC357C84FC9D789BD85,
        0x2D4825AB834131EEE12E9D953A4AAFF73D349B95A7FAE5000C7E33C972E25B32,
    ),
    (
        0xA6D39677A78492762736FF8344315FC596439591A3C6B94A6CF20FFB313728BE,
        0x674F84749B0B881666B8BABD2D27ECDF824A920C2284059BF2BAB833C357F5F4,
    ),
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
        i = 0
        while i < _POINT_WORDS:
            out[i] ^= (out[i] ^ table[entry * _POINT_WORDS + i]) & mask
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
    add, subtract, multiply = f.add, f.subtract, f.multiply
    b, xx, yy, zz, xy, yz, xz, t = work
    squares = (xx, yy, zz)
    for i in range(3):
        multiply(squares[i], p[i], q[i])
    for cross, i, j in ((xy, 0, 1), (yz, 1, 2), (xz, 0, 2)):  # xy = X1 Y2 + X2 Y1, and so on
        add(cross, p[i], p[j])
        add(t, q[i], q[j])
        multiply(cross, cross, t)
        subtract(cross, cross, squares[i])
        subtract(cross, cross, squares[j])
    x, y, z = p
    multiply(x, b, zz)
    subtract(x, xz, x)
    multiply(y, b, xz)
    subtract(y, y, xx)
    for _ in range(3):
        subtract(y, y, zz)
    subtract(xx, xx, zz)
    for tripled in (x, y, xx):  # x = 3 (xz - b zz), y = 3 (b xz - xx - 3 zz), xx = 3 (xx - zz)
        add(t, tripled, tripled)
        add(tripled, tripled, t)
    subtract(z, yy, x)
    add(x, yy, x)
    multiply(yy, yz, y)
    multiply(t, xx, y)
    multiply(y, x, z)
    add(y, y, t)
    multiply(x, x, xy)
    subtract(x, x, yy)
    multiply(z, z, yz)
    multiply(t, xy, xx)
    add(z, z, t)


def _table(f: Field, work: "list[memoryview]") -> memoryview:
    """Every sum of teeth. Bit i of an entry's number says whether tooth i is in it."""
    table = f.buffer(_ENTRIES * _POINT)
    table[_ELEMENT : 2 * _ELEMENT] = f.one  # infinity is (0, 1, 0)
    size = _POINT
    for x, y in _TEETH:
        tooth = [f.constant(x), f.constant(y), f.one]
        table[size : 2 * size] = table[:size]
        for start in range(size, 2 * size, _POINT):
            _add(f, work, _coordinates(table[start:]), tooth)
        size *= 2
    return table


def multiply_base(scalar: "bytes | bytearray | memoryview") -> bytes:
    """x and y of scalar * G, for 32 big-endian bytes that are not a multiple of the order."""
    with Field(_PRIME) as f:
        work = [f.constant((_B << 260) % _PRIME)] + [f.buffer() for _ in range(7)]
        table = _table(f, work)
        entry = f.buffer(_POINT)
        addend = _coordinates(entry)
        total = [f.buffer(), f.constant(1), f.buffer()]
        for column in range(63, -1, -1):
            _add(f, work, total, total)
            _select(entry, table, scalar, column)
            _add(f, work, total, addend)
        x, y, z = total
        scale = f.inverse(z)
        f.multiply(scale, scale, f.one)
        f.multiply(x, x, scale)
        f.multiply(y, y, scale)
        return publish(x) + publish(y)
