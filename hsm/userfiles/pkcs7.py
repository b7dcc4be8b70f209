"""The certificates and CRLs in a PKCS#7 bundle (RFC 5652, section 5.1). Its wrapping may be BER."""

from .. import der

_SIGNED_DATA = der.oid("1.2.840.113549.1.7.2")
_INDEFINITE = 0x80
_END = b"\0\0"
_MAX_DEPTH = 16


def is_bundle(data: bytes) -> bool:
    return data[:1] == b"\x30" and _SIGNED_DATA in data[: 6 + len(_SIGNED_DATA)]


def span(data: bytes, start: int = 0, depth: int = 0) -> tuple[int, int, int]:
    """Where the contents of the BER element at `start` begin and end, and where the next element starts."""
    if start + 2 > len(data) or depth > _MAX_DEPTH:
        raise ValueError("not a BER element")
    size, begin = data[start + 1], start + 2
    if size == _INDEFINITE:
        end = begin
        while data[end : end + 2] != _END:
            end = span(data, end, depth + 1)[2]
        return begin, end, end + 2
    if size > _INDEFINITE:
        begin += size - _INDEFINITE
        size = int.from_bytes(data[start + 2 : begin])
    if begin + size > len(data):
        raise ValueError("a BER element is cut short")
    return begin, begin + size, begin + size


def members(bundle: bytes) -> list[bytes]:
    """Each certificate and CRL, as it was encoded. Raises ValueError if the bundle is damaged."""
    _, content = children(bundle)
    (signed_data,) = children(content)
    sets = [field for field in children(signed_data) if field[0] in (0xA0, 0xA1)]
    return [member for field in sets for member in children(field) if member[0] == der.SEQUENCE]


def children(data: bytes) -> list[bytes]:
    start, end, _ = span(data)
    found = []
    while start < end:
        after = span(data, start)[2]
        found.append(data[start:after])
        start = after
    return found
