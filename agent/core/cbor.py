"""The CBOR (RFC 8949) that boards use: 32-bit integers, bytes, text, lists, maps, booleans, null."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_DEPTH = 8
MAX_ITEMS = 256  # in a whole value

_SIMPLE = (False, True, None)


def dumps(value: object) -> bytes:
    """Maps come out in the deterministic order of section 4.2.1."""
    pieces: "list[bytes]" = []
    _encode(value, pieces)
    return b"".join(pieces)  # once: a small heap has no gaps for a copy at each depth


def _encode(value: object, pieces: "list[bytes]") -> None:
    if value is None or isinstance(value, bool):
        pieces.append(bytes((0xF4 + _SIMPLE.index(value),)))
    elif isinstance(value, int):
        pieces.append(_head(0, value) if value >= 0 else _head(1, -1 - value))
    elif isinstance(value, str):
        encoded = value.encode()
        pieces += (_head(3, len(encoded)), encoded)
    elif isinstance(value, (bytes, bytearray)):
        pieces += (_head(2, len(value)), bytes(value))
    elif isinstance(value, (list, tuple)):
        pieces.append(_head(4, len(value)))
        for item in value:
            _encode(item, pieces)
    elif isinstance(value, dict):
        pieces.append(_head(5, len(value)))
        for key in sorted(value, key=dumps):
            _encode(key, pieces)
            _encode(value[key], pieces)
    else:
        raise ValueError("not in the CBOR subset")


def _head(major: int, number: int) -> bytes:
    if number < 24:
        return bytes((major << 5 | number,))
    if number >> 32:
        raise ValueError("not in the CBOR subset")
    order = 0 if number < 0x100 else 1 if number < 0x10000 else 2
    return bytes((major << 5 | 24 + order,)) + number.to_bytes(1 << order, "big")


def loads(data: "bytes | bytearray | memoryview") -> "Any":
    """Exactly one value, or ValueError."""
    reader = _Reader(data)
    value = reader.value(MAX_DEPTH)
    if reader.at != len(data):
        raise ValueError("bytes follow the CBOR value")
    return value


class _Reader:
    def __init__(self, data: "bytes | bytearray | memoryview") -> None:
        self.data = memoryview(data)
        self.at = 0
        self.items = 0

    def take(self, count: int) -> bytes:
        if count > len(self.data) - self.at:
            raise ValueError("the CBOR is cut short")
        self.at += count
        return bytes(self.data[self.at - count : self.at])

    def value(self, depth: int) -> "Any":
        self.items += 1
        if not depth or self.items > MAX_ITEMS:
            raise ValueError("the CBOR is too deep or has too many items")
        first = self.take(1)[0]
        major, number = first >> 5, first & 31
        if 0xF4 <= first <= 0xF6:
            return _SIMPLE[first - 0xF4]
        if major > 5 or number > 26:
            raise ValueError("not in the CBOR subset")
        if number >= 24:
            number = int.from_bytes(self.take(1 << number - 24), "big")
        if major < 2:
            return -1 - number if major else number
        if major < 4:
            return self.take(number) if major == 2 else self.take(number).decode()
        if number > MAX_ITEMS:
            raise ValueError("the CBOR has too many items")
        if major == 4:
            return [self.value(depth - 1) for _ in range(number)]
        return self.map(number, depth - 1)

    def map(self, size: int, depth: int) -> "dict[int | str, Any]":
        found: "dict[int | str, Any]" = {}
        for _ in range(size):
            key = self.value(depth)
            if type(key) not in (int, str) or key in found:
                raise ValueError("a CBOR map key is repeated, or neither a number nor text")
            found[key] = self.value(depth)
        return found
