"""DER for certificates, whose key must be copied byte for byte and may be of a type that no library knows."""

import functools
import time


def tlv(tag: int, *contents: bytes) -> bytes:
    size = sum(map(len, contents))
    digits = size.to_bytes(max(1, (size.bit_length() + 7) // 8))
    header = [tag] if size < 128 else [tag, 128 + len(digits)]
    return b"".join((bytes(header), digits, *contents))


sequence = functools.partial(tlv, 0x30)
bits = functools.partial(tlv, 0x03, b"\0")


def integer(value: int) -> bytes:
    return tlv(0x02, value.to_bytes(value.bit_length() // 8 + 1))


@functools.lru_cache(256)
def oid(dotted: str) -> bytes:
    first, second, *rest = map(int, dotted.split("."))
    return tlv(0x06, *map(_base128, (40 * first + second, *rest)))


def _base128(arc: int) -> bytes:
    shifts = range((max(arc.bit_length(), 1) - 1) // 7 * 7, -1, -7)
    return bytes(arc >> shift & 127 | (128 if shift else 0) for shift in shifts)


def moment(seconds: int) -> bytes:
    """RFC 5280 section 4.1.2.5: UTCTime through 2049, then GeneralizedTime."""
    text = time.strftime("%Y%m%d%H%M%SZ", time.gmtime(seconds)).encode()
    return tlv(0x17, text[2:]) if text < b"2050" else tlv(0x18, text)


def _bounds(data: bytes) -> tuple[int, int]:
    if data[1] < 128:
        return 2, 2 + data[1]
    start = data[1] - 126
    return start, start + int.from_bytes(data[2:start])


def value(element: bytes) -> bytes:
    return element[slice(*_bounds(element))]


def members(element: bytes) -> list[bytes]:
    """What a SEQUENCE holds. Only for DER that a strict parser has already accepted."""
    rest, found = value(element), []
    while rest:
        end = _bounds(rest)[1]
        found.append(rest[:end])
        rest = rest[end:]
    return found
