"""The little DER that a board needs: write an element, and split one into its children."""

SEQUENCE = 0x30
INTEGER = 0x02
BIT_STRING = 0x03
OCTET_STRING = 0x04


def element(tag: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    size = len(body)
    if size < 0x80:
        return bytes((tag, size)) + body
    width = 1 if size < 0x100 else 2 if size < 0x10000 else 3
    return bytes((tag, 0x80 | width)) + size.to_bytes(width, "big") + body


def sequence(*parts: bytes) -> bytes:
    return element(SEQUENCE, *parts)


def bit_string(value: bytes) -> bytes:
    return element(BIT_STRING, b"\0", value)


def unsigned(value: bytes) -> bytes:
    """An INTEGER from big-endian bytes."""
    value = value.lstrip(b"\0") or b"\0"
    return element(INTEGER, b"\0" if value[0] & 0x80 else b"", value)


def oid(dotted: str) -> bytes:
    arcs = [int(arc) for arc in dotted.encode().split(b".")]  # A board is slow to make a str.
    body = b""
    for arc in [arcs[0] * 40 + arcs[1]] + arcs[2:]:
        digits = bytes((arc & 0x7F,))
        while arc > 0x7F:
            arc >>= 7
            digits = bytes((0x80 | arc & 0x7F,)) + digits
        body += digits
    return element(0x06, body)


def span(data: "bytes | bytearray | memoryview", start: int = 0) -> "tuple[int, int]":
    """Where the contents of the element at `start` begin and end. Raises ValueError unless it is DER."""
    if start + 2 > len(data) or data[start] & 0x1F == 0x1F:
        raise ValueError("not a DER element")
    size, begin = data[start + 1], start + 2
    if size & 0x80:
        width = size & 0x7F
        if not 1 <= width <= 3 or begin + width > len(data) or data[begin] == 0:
            raise ValueError("not a DER length")
        size = int.from_bytes(bytes(data[begin : begin + width]), "big")
        begin += width
        if size < 0x80:
            raise ValueError("not a DER length")
    if begin + size > len(data):
        raise ValueError("a DER element is cut short")
    return begin, begin + size


def contents(data: bytes, tag: int) -> bytes:
    """The contents of `data`, which must be exactly one element with this tag."""
    begin, end = span(data)
    if data[0] != tag or end != len(data):
        raise ValueError("an unexpected DER element")
    return data[begin:]


def children(data: bytes) -> "list[bytes]":
    """The whole elements inside a SEQUENCE."""
    body = contents(data, SEQUENCE)
    found = []
    start = 0
    while start < len(body):
        end = span(body, start)[1]
        found.append(body[start:end])
        start = end
    return found
