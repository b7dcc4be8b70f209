"""Certificates and CRLs in the binary forms that people are handed: DER, padded or joined, and PKCS#7."""

from .. import der
from . import pkcs7

CERTIFICATE = "certificate"
CRL = "CRL"

_REQUEST = "certificate request"
_PKCS12 = "PKCS#12 archive.\nTake its certificates out with: openssl pkcs12 -in FILE -nokeys -out plain.pem"
_TIMES = (0x17, 0x18)
# Line ends from a web server or an editor, and what fills the rest of a TPM's NV index.
PADDING = b"\0\xff\r\n\t \x1a"
# A TPM that began life as version 1.2 has this, a length and 10 02 before its certificate.
_STORED_CERTIFICATE = b"\x10\x01\0"


def is_binary(data: bytes) -> bool:
    """Text may begin with the digit 0, which is also SEQUENCE's tag, but not with a long length after it."""
    if data.startswith(_STORED_CERTIFICATE):
        return True
    return len(data) > 2 and data[0] == der.SEQUENCE and (0x80 <= data[1] <= 0x84 or data[1] == len(data) - 2)


def unpack(data: bytes) -> list[tuple[str, bytes]]:
    """What each item is, and its DER. Raises ValueError if one is damaged or of an unknown kind."""
    start = 7 if data.startswith(_STORED_CERTIFICATE) else 0
    found: list[bytes] = []
    while start < len(data) or not found:
        end = pkcs7.span(data, start)[2]
        found.append(data[start:end])
        start = end
        while start < len(data) and data[start] in PADDING:
            start += 1
    items = [
        item for whole in found for item in (pkcs7.members(whole) if pkcs7.is_bundle(whole) else [whole])
    ]
    return [(_kind(item), item) for item in items]


def _kind(item: bytes) -> str:
    """By its outline alone, because many a manufacturer's certificate fails a strict parser."""
    parts = pkcs7.children(item)
    if parts[:1] == [b"\x02\x01\x03"]:
        return _PKCS12
    if [part[0] for part in parts] != [der.SEQUENCE, der.SEQUENCE, der.BIT_STRING]:
        raise ValueError("not a signed object")
    tags = [field[0] for field in pkcs7.children(parts[0])]
    if any(tag in _TIMES for tag in tags):
        return CRL
    return _REQUEST if tags == [der.INTEGER, der.SEQUENCE, der.SEQUENCE, 0xA0] else CERTIFICATE
