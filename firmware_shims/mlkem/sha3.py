"""SHA-3 and SHAKE (FIPS 202), which MicroPython lacks. Only lengths steer a branch or an index.

The caller lends a state, a bytearray of STATE_SIZE bytes, and clears it when done. Its lanes are
read as bytes, so the processor must be little-endian.
"""

from sys import implementation

try:
    from .keccak import STATE_SIZE as STATE_SIZE
    from .keccak import permute as permute
except ImportError:  # A bundle for Cortex-M has this one instead.
    from ..keccak_thumb import STATE_SIZE as STATE_SIZE
    from ..keccak_thumb import permute as permute

if implementation.name != "micropython":
    from ..viper import micropython, ptr8, ptr32

# A function is its rate in bytes, and its suffix with the first bit of the padding.
SHA3_256 = (136, 0x06)
SHA3_512 = (72, 0x06)
SHAKE128 = (168, 0x1F)
SHAKE256 = (136, 0x1F)


@micropython.viper
def clear(words: ptr32, size: int) -> object:
    """Zero a bytearray of size bytes, a multiple of 8."""
    size >>= 2
    while size:
        size -= 1
        words[size] = 0
        size -= 1
        words[size] = 0
    return None


@micropython.viper
def _mix(state: ptr8, at: int, data: ptr8, start: int, end: int) -> object:
    while start < end:
        state[at] = data[start] ^ state[at]
        at += 1
        start += 1
    return None


def absorb(state: bytearray, function: "tuple[int, int]", *parts: "bytes | bytearray | memoryview") -> None:
    """Hash the parts, one after another. The state then starts with the first block of output."""
    rate, suffix = function
    clear(state, 200)
    at = 0
    for part in parts:
        start, size = 0, len(part)
        while size - start >= rate - at:
            end = start + rate - at
            _mix(state, at, part, start, end)
            permute(state)
            start, at = end, 0
        _mix(state, at, part, start, size)
        at += size - start
    state[at] ^= suffix
    state[rate - 1] ^= 0x80
    permute(state)


def digest(
    state: bytearray,
    output: "bytearray | memoryview",
    function: "tuple[int, int]",
    *parts: "bytes | bytearray | memoryview",
) -> None:
    """Fill the output with the hash of the parts. Give SHA3-256 32 bytes and SHA3-512 64."""
    rate, size = function[0], len(output)
    absorb(state, function, *parts)
    for start in range(0, size, rate):
        if start:
            permute(state)
        count = min(rate, size - start)
        output[start : start + count] = memoryview(state)[:count]
