"""PEM as people paste it: indented, re-wrapped, with other text around the blocks."""

import base64
import binascii
import re
from pathlib import Path

from .. import der
from ..errors import BadInput
from .text import decode, read_bytes

_MARKER = re.compile(r"-----(BEGIN|END) ([A-Z0-9 ]{1,40})-----")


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


def read_certificates(path: Path) -> list[bytes]:
    """The DER certificates in a PEM or DER file; at least one."""
    data = read_bytes(path)
    try:
        found = [data] if is_der(data) else [body for label, body in blocks(data) if label == "CERTIFICATE"]
    except BadInput as error:
        raise BadInput(f"{path}, {error}") from None
    if not found:
        raise BadInput(f"{path} holds no certificate, in PEM or DER")
    if not all(map(_is_certificate, found)):
        raise BadInput(f"{path} holds a damaged certificate, or something else; copy the file again")
    return found


def _is_certificate(data: bytes) -> bool:
    """By its outline, which a private key or a PKCS#7 bundle does not have."""
    try:
        return [part[0] for part in der.children(data)] == [der.SEQUENCE, der.SEQUENCE, der.BIT_STRING]
    except ValueError:
        return False
