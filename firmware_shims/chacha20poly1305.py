"""ChaCha20-Poly1305 decryption (RFC 8439), which MicroPython lacks.

No branch and no index depends on a key or a plaintext. ChaCha20 uses only the low 32 bits of a word. Poly1305
works in ten limbs of 13 bits, so that a column of products fits 31 bits. So any word size gives one result.
"""

from struct import pack
from sys import implementation

from .hmac import equal, wipe

if implementation.name != "micropython":
    from .viper import const, micropython, ptr8, ptr16, ptr32

_TAG_SIZE = const(16)
_LIMBS = const(10)
_BITS = const(13)
_MASK = const(0x1FFF)


@micropython.viper
def _next_block(x: ptr32, state: ptr32) -> object:
    """Write the 64 bytes of key stream for `state` to `x`, and advance the counter (section 2.3)."""
    for i in range(16):
        x[i] = state[i]
    for step in range(80):
        # Four columns, then four diagonals, ten times.
        slant = step >> 2 & 1
        i = step & 3
        j = 4 + (i + slant & 3)
        k = 8 + (i + 2 * slant & 3)
        m = 12 + (i + 3 * slant & 3)
        b = x[j]
        a = x[i] + b
        d = x[m] ^ a
        d = d << 16 | d >> 16 & 0xFFFF
        c = x[k] + d
        b ^= c
        b = b << 12 | b >> 20 & 0xFFF
        a += b
        d ^= a
        d = d << 8 | d >> 24 & 0xFF
        c += d
        b ^= c
        x[i] = a
        x[j] = b << 7 | b >> 25 & 0x7F
        x[k] = c
        x[m] = d
    for i in range(16):
        x[i] = x[i] + state[i]
    state[12] = state[12] + 1
    return None


@micropython.viper
def _xor(text: ptr8, stream: ptr8, start: int, size: int) -> object:
    for i in range(size):
        text[start + i] = text[start + i] ^ stream[i]
    return None


@micropython.viper
def _add(limbs: ptr16, data: ptr8, start: int, end: int, top: int) -> object:
    """Add top * 2^128, and the 16 little-endian bytes at `start`, with zeros in place of those from `end`."""
    pending = 0
    bits = 0
    limb = 0
    for i in range(start, start + 16):
        if i < end:
            pending |= data[i] << bits
        bits += 8
        if bits >= _BITS:
            limbs[limb] = limbs[limb] + (pending & _MASK)
            pending >>= _BITS
            bits -= _BITS
            limb += 1
    limbs[limb] = limbs[limb] + (pending | top << bits)
    return None


@micropython.viper
def _multiply(h: ptr16, r: ptr16, product: ptr16) -> object:
    """h = h * r modulo 2^130 - 5, partly reduced: from limbs below 2^14 to a value below 3 * 2^129."""
    total = 0
    for column in range(2 * _LIMBS):
        i = 0 if column < _LIMBS else column - _LIMBS + 1
        while i <= column and i < _LIMBS:
            total += h[i] * r[column - i]
            i += 1
        product[column] = total & _MASK
        total >>= _BITS
    # r is below 2^124, so nothing is left in `total`, and the upper half is below 2^125.
    for i in range(_LIMBS):
        total += product[i] + 5 * product[_LIMBS + i]
        h[i] = total & _MASK
        total >>= _BITS
    h[_LIMBS - 1] = h[_LIMBS - 1] + (total << _BITS)
    return None


@micropython.viper
def _finish(tag: ptr8, h: ptr16, s: ptr16) -> object:
    """Reduce h fully, add s, and write the low 128 bits."""
    total = 5
    for i in range(_LIMBS):
        total = (total + h[i]) >> _BITS
    # `total` is 1 if h has reached the modulus. In the low bits, taking that away is adding 5.
    total *= 5
    pending = 0
    bits = 0
    limb = 0
    for i in range(_TAG_SIZE):
        if bits < 8:
            total += h[limb] + s[limb]
            pending |= (total & _MASK) << bits
            total >>= _BITS
            bits += _BITS
            limb += 1
        tag[i] = pending
        pending >>= 8
        bits -= 8
    return None


def poly1305(key: bytearray, *parts: "bytes | memoryview") -> bytearray:
    """The tag of the parts, each padded with zeros to whole blocks (section 2.8). Clamps `key` in place."""
    for i in (3, 7, 11):
        key[i] &= 0x0F
        key[i + 1] &= 0xFC
    key[15] &= 0x0F
    h, r, s = bytearray(2 * _LIMBS), bytearray(2 * _LIMBS), bytearray(2 * _LIMBS)
    product, tag = bytearray(4 * _LIMBS), bytearray(_TAG_SIZE)
    _add(r, key, 0, 16, 0)
    _add(s, key, 16, 32, 0)
    for part in parts:
        for start in range(0, len(part), 16):
            _add(h, part, start, len(part), 1)
            _multiply(h, r, product)
    _finish(tag, h, s)
    for secret in (h, r, s, product):
        wipe(secret)
    return tag


def decrypt(key: bytearray, nonce: bytes, sealed: memoryview, associated: bytes = b"") -> "bytes | None":
    """The plaintext of ciphertext || tag. None, with nothing decrypted, if the tag is wrong."""
    size = len(sealed) - _TAG_SIZE
    # Viper checks no bounds.
    if len(key) != 32 or len(nonce) != 12 or size < 0:
        return None
    state, stream, text, tag = bytearray(64), bytearray(64), bytearray(), bytearray()
    try:
        state[:16], state[16:48], state[52:] = b"expand 32-byte k", key, nonce
        _next_block(stream, state)
        tag = poly1305(stream, associated, sealed[:size], pack("<IIII", len(associated), 0, size, 0))
        if not equal(tag, sealed[size:]):
            return None
        text = bytearray(sealed[:size])
        for start in range(0, size, 64):
            _next_block(stream, state)
            _xor(text, stream, start, min(64, size - start))
        return bytes(text)
    finally:
        for secret in (state, stream, text, tag):
            wipe(secret)
