"""The few facts of a certificate that renewal needs, read without an X.509 library."""

from binascii import a2b_base64

from hsm import der

from ..encoding import b64url
from ..timestamps import from_x509
from .local import MAX_CHAIN_CERTIFICATES
from .order import MAX_REPLACES

_AUTHORITY_KEY_ID = b"\x06\x03\x55\x1d\x23"
_COMMON_NAME = b"\x06\x03\x55\x04\x03"
_BEGIN = b"-----BEGIN CERTIFICATE-----"
_END = b"-----END CERTIFICATE-----"


def chain_from_pem(text: bytes) -> "list[bytes]":
    """DER certificates from a download, or ValueError: it may hold nothing else (RFC 8555, section 11.4)."""
    count = text.count(_BEGIN)
    if not 1 <= count <= MAX_CHAIN_CERTIFICATES or text.count(b"-----BEGIN") != count:
        raise ValueError(f"it is not 1 to {MAX_CHAIN_CERTIFICATES} PEM certificates")
    chain, end = [], 0
    for _ in range(count):
        begin = text.index(_BEGIN, end) + len(_BEGIN)
        end = text.index(_END, begin)
        chain.append(a2b_base64(text[begin:end]))
    return chain


class Certificate:
    """`identifier` is that of RFC 9773, section 4.1; None without a usable authority key identifier."""

    def __init__(self, encoded: bytes) -> None:
        try:
            fields = der.children(der.children(encoded)[0])
            self.serial = der.contents(fields[1], der.INTEGER)
            self.not_before, self.not_after = [from_x509(moment) for moment in der.children(fields[4])]
            self._issuer = fields[3]
            key_id = _authority_key_id(fields[-1])
        except IndexError:
            raise ValueError("not a version 3 certificate") from None
        identifier = (b64url(key_id) + b"." + b64url(self.serial)).decode()
        self.identifier = identifier if key_id and len(identifier) <= MAX_REPLACES else None

    def issuer_is(self, common_name: str) -> bool:
        return any(
            _COMMON_NAME + der.element(tag, common_name.encode()) in self._issuer
            for tag in (0x0C, 0x13)  # UTF8String, PrintableString
        )


def _authority_key_id(extensions: bytes) -> bytes:
    if extensions[0] == 0xA3:
        for extension in der.children(der.contents(extensions, 0xA3)):
            parts = der.children(extension)
            if parts[0] == _AUTHORITY_KEY_ID:
                first = der.children(der.contents(parts[-1], der.OCTET_STRING))[0]
                return der.contents(first, 0x80) if first[0] == 0x80 else b""
    return b""
