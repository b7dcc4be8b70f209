"""A certificate from outside. Only what a decision needs is read, so an odd extension does no harm."""

import datetime
import ipaddress
from collections.abc import Iterator
from contextlib import suppress

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat import asn1
from cryptography.x509.oid import ExtensionOID

from hsm import der

from ...pki.ca_certificates import is_weakly_signed
from ...pki.csr import UNREADABLE
from ..manufacturers import Certificate

_BOOLEAN, _UTF8_STRING, _UTC_TIME, _SET = 0x01, 0x0C, 0x17, 0x31
_FIRST_TAGGED, _EXTENSIONS = 0xA0, 0xA3
_OTHER_NAME, _DNS_NAME, _IP_ADDRESS = 0xA0, 0x82, 0x87
_ENCODINGS = {_UTF8_STRING: "utf-8", 0x13: "ascii", 0x14: "latin-1", 0x16: "ascii", 0x1E: "utf-16-be"}
_PERMANENT_IDENTIFIER, _HARDWARE_MODULE = der.oid("1.3.6.1.5.5.7.8.3"), der.oid("1.3.6.1.5.5.7.8.4")
_KEY_CERT_SIGN = 0x04


class OutsideCertificate:
    """`issuer`, `subject` and `spki` are its own bytes. Raises ValueError if it is damaged."""

    def __init__(self, encoded: bytes) -> None:
        self.der = encoded
        self._signed = Certificate.parse(encoded)
        fields = [field for field in der.children(self._signed.signed) if field[0] != _FIRST_TAGGED]
        serial, _, self.issuer, validity, self.subject, self.spki, *rest = fields
        self.serial = int.from_bytes(der.contents(serial, der.INTEGER), signed=True)
        self.not_before, self.not_after = map(_moment, der.children(validity))
        self._extensions: dict[bytes, bytes] = {}
        self.critical: set[str] = set()
        for field in rest:
            if field[0] == _EXTENSIONS:
                self._read_extensions(der.contents(field, _EXTENSIONS))
        self.path_length = self._path_length()

    def _read_extensions(self, encoded: bytes) -> None:
        for oid, *flags, value in map(der.children, der.children(encoded)):
            if oid in self._extensions:
                raise ValueError(f"it has the extension {_dotted(oid)} twice")
            self._extensions[oid] = der.contents(value, der.OCTET_STRING)
            if any(map(_is_true, flags)):
                self.critical.add(_dotted(oid))

    def extension(self, oid: x509.ObjectIdentifier) -> bytes | None:
        return self._extensions.get(der.oid(oid.dotted_string))

    def _path_length(self) -> float | None:
        """How many CAs may follow this one. None if it may not sign certificates."""
        with suppress(ValueError):
            is_ca, *limit = der.children(self.extension(ExtensionOID.BASIC_CONSTRAINTS) or b"")
            usage = self.extension(ExtensionOID.KEY_USAGE)
            may_sign = (
                usage is None or int.from_bytes(der.contents(usage, der.BIT_STRING)[1:2]) & _KEY_CERT_SIGN
            )
            if _is_true(is_ca) and may_sign:
                return (
                    int.from_bytes(der.contents(limit[0], der.INTEGER), signed=True)
                    if limit
                    else float("inf")
                )
        return None

    def is_signed_by(self, parent: "OutsideCertificate") -> bool:
        if self._signed.issuer != parent._signed.subject:
            return False
        if self._signed.is_signed_by(parent._signed):
            return True
        with suppress(InvalidSignature, *UNREADABLE):  # for RSA-PSS, Ed25519 and ML-DSA
            parsed = x509.load_der_x509_certificate(self.der)
            parsed.verify_directly_issued_by(x509.load_der_x509_certificate(parent.der))
            return not is_weakly_signed(parsed)
        return False

    def subject_values(self, oid: x509.ObjectIdentifier) -> list[str]:
        wanted = der.oid(oid.dotted_string)
        pairs = (der.children(pair) for part in der.children(self.subject) for pair in _inside(part, _SET))
        return [_text(value) for kind, value in pairs if kind == wanted]

    def alternative_names(self) -> Iterator[tuple[str, str]]:
        """The type and value of each that could be an identifier."""
        for name in der.children(self.extension(ExtensionOID.SUBJECT_ALTERNATIVE_NAME) or der.sequence()):
            with suppress(ValueError):
                if name[0] == _DNS_NAME:
                    yield "dns", der.contents(name, _DNS_NAME).decode("ascii")
                elif name[0] == _IP_ADDRESS:
                    yield "ip", str(ipaddress.ip_address(der.contents(name, _IP_ADDRESS)))
                elif name[0] == _OTHER_NAME:
                    yield "permanent-identifier", _device_name(*_inside(name, _OTHER_NAME))


def _device_name(*parts: bytes) -> str:
    kind, wrapped = parts
    fields = der.children(der.contents(wrapped, _FIRST_TAGGED))
    if kind == _PERMANENT_IDENTIFIER:  # RFC 4043
        serial, *assigner = fields
        return "/".join([der.contents(serial, _UTF8_STRING).decode(), *map(_dotted, assigner)])
    if kind == _HARDWARE_MODULE:  # RFC 4108 section 5
        model, serial = fields
        octets = der.contents(serial, der.OCTET_STRING)
        is_text = all(0x20 <= octet < 0x7F for octet in octets)
        return f"{octets.decode() if is_text else octets.hex().upper()}/{_dotted(model)}"
    raise ValueError("it names no device")


def _inside(element: bytes, tag: int) -> list[bytes]:
    return der.children(der.sequence(der.contents(element, tag)))


def _is_true(element: bytes) -> bool:
    return any(der.contents(element, _BOOLEAN))


def _dotted(oid: bytes) -> str:
    return asn1.decode_der(x509.ObjectIdentifier, oid).dotted_string


def _text(element: bytes) -> str:
    if element[0] not in _ENCODINGS:
        raise ValueError("a part of its subject is not text")
    return der.contents(element, element[0]).decode(_ENCODINGS[element[0]])


def _moment(element: bytes) -> float:
    text = der.contents(element, element[0]).decode("ascii")
    if element[0] == _UTC_TIME:
        text = ("19" if text >= "50" else "20") + text
    return datetime.datetime.strptime(text, "%Y%m%d%H%M%S%z").timestamp()
