"""SHA-3 and SHAKE (FIPS 202), which MicroPython lacks. Only lengths steer a branch or an index.

The caller lends a state of STATE_SIZE bytes, aligned for words, and clears it when done. Its lanes are read
as bytes, so the processor must be little-endian. For a message that is shorter than a block,
load_block() and permute() of keccak.py do the same as absorb() in much less time.
"""

from .codec import clear, mix
from .keccak import permute

STATE_SIZE = 400  # The second half is for keccak_thumb.S.

# The high byte of a function is its suffix with the first bit of the padding, and the low byte its rate.
SHA3_256 = 0x06 << 8 | 136
SHA3_512 = 0x06 << 8 | 72
SHAKE128 = 0x1F << 8 | 168
SHAKE256 = 0x1F << 8 | 136


def absorb(state: memoryview, function: int, *parts: "bytes | bytearray | memoryview") -> None:
    """Hash the parts, one after another. The state then starts with the first block of output."""
    rate = function & 255
    clear(state, STATE_SIZE)
    at = 0
    for part in parts:
        size = len(part)
        rest_of_block = state[at:] if at else state
        start, end = 0, rate - at
        while end <= size:
            mix(rest_of_block, part, start, end)
            permute(state, rate, 0)
            rest_of_block, start = state, end
            end += rate
        mix(rest_of_block, part, start, size)
        at = size + rate - end
    state[at] ^= function >> 8
    state[rate - 1] ^= 0x80
    permute(state, rate, rate)
