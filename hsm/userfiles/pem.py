"""PEM as people paste it: indented, re-wrapped, with other text around the blocks."""

import base64
import binascii
import re
from pathlib import Path

from .. import der
from ..errors import BadInput
from . import published
from .text import decode, read_bytes

MAX_CRL_BYTES = 64 << 20

_MARKER = re.compile(r"-----(BEGIN|END) ([A-Z0-9 .#]{1,40})-----")
_BUNDLE_LABELS = ("PKCS7", "PKCS #7 SIGNED DATA", "CMS")
_LABELS = {
    published.CERTIFICATE: ("CERTIFICATE", "X509 CERTIFICATE", "X.509 CERTIFICATE", *_BUNDLE_LABELS),
    published.CRL: ("X509 CRL", "CRL", *_BUNDLE_LABELS),
}


def to_pem(label: str, data: bytes) -> bytes:
    text = base64.b64encode(data).decode()
    lines = "".join(text[start : start + 64] + "\n" for start in range(0, len(text), 64))
    return f"-----BEGIN {label}-----\n{lines}-----END {label}-----\n".encode()


def is_der(data: bytes) -> bool:
    try:
        der.contents(data, der.SEQUENCE)
    except ValueError:
        return False
    return True


def blocks(data: bytes) -> list[tuple[str, bytes]]:
    """Each block's label and bytes."""
    text = decode(data, "replace").replace("\xa0", " ")
    markers = _MARKER.finditer(text)
    found = []
    for begin in markers:
        end = next(markers, None)
        if begin[1] != "BEGIN" or end is None or end.groups() != ("END", begin[2]):
            raise _fault(begin, "is cut short")
        try:
            body = base64.b64decode("".join(text[begin.end() : end.start()].split()), validate=True)
        except (binascii.Error, ValueError):
            raise _fault(begin, "is damaged: it is not base64") from None
        found.append((begin[2], body))
    return found


def _fault(marker: re.Match[str], cause: str) -> BadInput:
    line = marker.string.count("\n", 0, marker.start()) + 1
    return BadInput(f"line {line}: the {marker[2]} block {cause}")


def read_certificates(*paths: Path) -> list[bytes]:
    """The DER certificates in these files, in order. Each file must hold one at least.

    A file may be PEM, DER, bare base64 or a PKCS#7 bundle in any of those; binary ones may be padded.
    """
    return [found for path in paths for found in certificates_in(read_bytes(path), str(path))]


def read_crls(*paths: Path) -> list[bytes]:
    """As `read_certificates`, for revocation lists."""
    return [found for path in paths for found in crls_in(read_bytes(path, MAX_CRL_BYTES), str(path))]


def certificates_in(data: bytes, origin: str) -> list[bytes]:
    """As `read_certificates`, for bytes. `origin` names them in an error."""
    return _find(published.CERTIFICATE, data, origin)


def crls_in(data: bytes, origin: str) -> list[bytes]:
    return _find(published.CRL, data, origin)


def _find(kind: str, data: bytes, origin: str) -> list[bytes]:
    try:
        items = [item for part in _binary_parts(kind, data) for item in published.unpack(part)]
    except BadInput as error:
        raise BadInput(f"{origin}, {error}") from None
    except ValueError:
        raise BadInput(f"{origin} holds a damaged {kind}, or something else; copy the file again") from None
    found = [item for item_kind, item in items if item_kind == kind]
    if not found:
        other = f"only a {items[0][0]}" if items else "in PEM, DER or PKCS#7"
        raise BadInput(f"{origin} holds no {kind}, {other}")
    return found


def _binary_parts(kind: str, data: bytes) -> list[bytes]:
    if published.is_binary(data):
        return [data]
    if found := blocks(data):
        parts = [body for label, body in found if label in _LABELS[kind]]
        if not parts and any(label == "TRUSTED CERTIFICATE" for label, _ in found):
            # Such a block may say that its certificate is distrusted.
            raise BadInput(
                "a TRUSTED CERTIFICATE block carries trust settings that only OpenSSL applies.\n"
                "If you trust that certificate, take it out with: openssl x509 -in FILE -out plain.pem"
            )
        return parts
    try:
        bare = base64.b64decode("".join(decode(data).split()), validate=True)
    except ValueError:
        return []
    return [bare] if published.is_binary(bare) else []
