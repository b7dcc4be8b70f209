"""The viper loops of hmac.py as CPython does them quickly, since a gateway computes many MACs.

Boards never load this file.
"""

_Buffer = bytes | bytearray | memoryview
_FLIPPED = {bits: bytes(byte ^ bits for byte in range(256)) for bits in (0x36, 0x36 ^ 0x5C)}


def _clear(buffer: bytearray | memoryview, size: int) -> None:
    buffer[:size] = bytes(size)


def _difference(a: _Buffer, size: int, b: _Buffer) -> int:
    difference = 0
    for i in range(size):
        difference |= a[i] ^ b[i]
    return difference


def _flip(pad: bytearray, bits: int) -> None:
    flipped = pad.translate(_FLIPPED[bits])
    pad[:] = flipped
    _clear(flipped, len(flipped))
