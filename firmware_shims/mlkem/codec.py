"""Between bytes and ML-KEM's polynomials (FIPS 203, section 4.2). Callers check every length.

Only take_uniform() branches on its data, which is public. Arm boards run codec_thumb.S instead.
"""

from sys import implementation

if implementation.name != "micropython":
    from ..viper import const, micropython, ptr8, ptr32

_Q = const(3329)


@micropython.viper
def encode(f: ptr32, data: ptr8, d: int) -> object:
    """Algorithm 5: coefficients below 2^d to 32d bytes."""
    i = at = bits = count = 0
    while i < 256:
        bits = f[i] << count | bits
        count += d
        if count >= 16:
            data[at] = bits
            data[at + 1] = bits >> 8
            at += 2
            bits >>= 16
            count -= 16
        i += 1
    return None


@micropython.viper
def decode(f: ptr32, data: ptr8, d: int) -> object:
    """Algorithm 6: 32d bytes to coefficients below 2^d. For d = 12 they are not yet reduced."""
    mask = (1 << d) - 1
    i = at = bits = count = 0
    while i < 256:
        if count < d:
            bits = (data[at + 1] << 8 | data[at]) << count | bits
            at += 2
            count += 16
        f[i] = bits & mask
        bits >>= d
        count -= d
        i += 1
    return None


@micropython.viper
def compress(f: ptr32, d: int) -> object:
    """Equation 4.7, for coefficients below q and d up to 11, without dividing."""
    mask = (1 << d) - 1
    shift = 30 - d
    i = 256
    while i:
        i -= 1
        x = f[i]
        # Less than 1.01 below x * 2^d / q, so the nearest integer is this or the next.
        quotient = x * ((1 << 30) // _Q) >> shift
        # The sign bit is set when the remainder is more than half of q.
        f[i] = quotient - (quotient * _Q + _Q // 2 - (x << d) >> 31) & mask
    return None


@micropython.viper
def decompress(f: ptr32, d: int) -> object:
    """Equation 4.8: from below 2^d to below q."""
    half = 1 << d - 1
    i = 256
    while i:
        i -= 1
        f[i] = f[i] * _Q + half >> d
    return None


@micropython.viper
def take_uniform(f: ptr32, count: int, block: ptr8) -> int:
    """Algorithm 7 on one SHAKE128 block. f has count coefficients; returns how many it then has."""
    at = 0
    while at < 168:
        middle = block[at + 1]
        x = (middle & 15) << 8 | block[at]
        if x < _Q:
            f[count] = x
            count += 1
            if count == 256:
                break
        x = block[at + 2] << 4 | middle >> 4
        if x < _Q:
            f[count] = x
            count += 1
            if count == 256:
                break
        at += 3
    return count


@micropython.viper
def add_noise(f: ptr32, data: ptr8, eta: int) -> object:
    """Algorithm 8 for eta 2 or 3. Adds between q - eta and q + eta. Reads 64 eta + 1 bytes at most."""
    mask = (1 << eta) - 1
    ones = 0x5555 if eta == 2 else 0x249249
    third = 0 if eta == 2 else ones
    i = at = 0
    while i < 256:
        # eta bytes are 8 fields of eta bits. Each field becomes the count of its set bits.
        bits = (data[at + 2] << 8 | data[at + 1]) << 8 | data[at]
        at += eta
        sums = (bits & ones) + (bits >> 1 & ones) + (bits >> 2 & third)
        end = i + 4
        while i < end:
            y = sums >> eta
            f[i] = (sums & mask) - (y & mask) + _Q + f[i]
            sums = y >> eta
            i += 1
    return None


@micropython.viper
def difference(a: ptr8, b: ptr8, size: int) -> int:
    """Zero if the bytes are equal, else from 1 to 255."""
    result = 0
    while size:
        size -= 1
        result = a[size] ^ b[size] | result
    return result


@micropython.viper
def replace_if(secret: ptr8, other: ptr8, condition: int) -> object:
    """Overwrite 32 bytes if the condition, from 0 to 255, is not zero."""
    mask = 0 - condition >> 8
    i = 0
    while i < 32:
        secret[i] = (secret[i] ^ other[i]) & mask ^ secret[i]
        i += 1
    return None


@micropython.viper
def mix(state: ptr8, data: ptr8, start: int, end: int) -> object:
    """XOR data[start:end] into the start of the state."""
    at = 0
    while start < end:
        state[at] = data[start] ^ state[at]
        at += 1
        start += 1
    return None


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
