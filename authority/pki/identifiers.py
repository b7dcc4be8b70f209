"""What a certificate can name, and the operator's patterns over it."""

import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass

from cryptography import x509

from ..errors import Problem, UsageError, malformed
from . import der

MAX_VALUE_CHARACTERS = 253
DEVICE_TYPES = ("permanent-identifier", "hardware-module")

_LABEL = "[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_DNS_NAME = re.compile(rf"(?:\*\.)?(?:{_LABEL}\.)*(?![0-9]+\Z){_LABEL}")
# Not all that RFC 5321 allows: to some mail servers, `!`, `%`, `/` and `|` mean a route, a file or a command.
_LOCAL_PART = re.compile(r"(?=.{1,64}\Z)\w[\w+'-]*(?:\.[\w+'-]+)*", re.ASCII)
_OID = re.compile(r"(?:[01]\.[1-3]?[0-9]|2\.(?:0|[1-9][0-9]{0,8}))(?:\.(?:0|[1-9][0-9]{0,38}))*")


@dataclass(frozen=True, order=True)
class Identifier:
    type: str
    value: str

    def __str__(self) -> str:
        return f"{self.type}:{self.value}"

    @classmethod
    def stored(cls, text: str) -> "Identifier":
        kind, _, value = text.partition(":")
        return cls(kind, value)

    @property
    def is_device(self) -> bool:
        return self.type in DEVICE_TYPES

    @property
    def is_wildcard(self) -> bool:
        return self.type == "dns" and self.value.startswith("*.")

    @property
    def base(self) -> "Identifier":
        """What an authorization for this names (RFC 8555 section 7.1.4)."""
        return Identifier("dns", self.value[2:]) if self.is_wildcard else self

    def document(self) -> dict[str, str]:
        return {"type": self.type, "value": self.value}

    def general_name(self) -> x509.GeneralName:
        if self.type == "dns":
            return x509.DNSName(self.value)
        if self.type == "email":
            return x509.RFC822Name(self.value)
        if self.type == "ip":
            return x509.IPAddress(ipaddress.ip_address(self.value))
        serial, _, oid = self.value.partition("/")
        if self.type == "hardware-module":  # RFC 4108 section 5
            name = der.sequence(der.oid(oid), der.tlv(0x04, serial.encode()))
            return x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.4"), name)
        name = der.sequence(der.tlv(0x0C, serial.encode()), der.oid(oid) if oid else b"")  # RFC 4043
        return x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.3"), name)


POP = Identifier("pop", "")


def _dns(value: str) -> str:
    if not value.isascii() or not _DNS_NAME.fullmatch(value.lower()):
        raise ValueError("it is not a host name in ASCII")
    for label in value.lower().split("."):
        if label.startswith("xn--"):
            import idna

            idna.decode(label)
    return value.lower()


def _ip(value: str) -> str:
    # RFC 8738 section 3. An IPv4-mapped address would be a second spelling of one host.
    address = ipaddress.ip_address(value)
    if str(address) != value or "%" in value or getattr(address, "ipv4_mapped", None):
        raise ValueError("it is not an address in its canonical form")
    return value


def _email(value: str) -> str:
    """In lower case, or a second spelling would get round a block."""
    local, _, domain = value.rpartition("@")
    if not _LOCAL_PART.fullmatch(local) or "*" in domain or "." not in domain:
        raise ValueError("it is not NAME@DOMAIN, with only ASCII letters, digits and . _ + ' - in NAME")
    return f"{local.lower()}@{_dns(domain)}"


def _permanent(value: str) -> str:
    serial, slash, oid = value.partition("/")
    if not serial or not serial.isprintable() or (slash and not _OID.fullmatch(oid)):
        raise ValueError("it is not SERIAL or SERIAL/OID")
    if value != value.strip():
        # In a subject it would equal the serial without the space, and no operator could name it to block it.
        raise ValueError("it begins or ends with a space")
    return value


def _module(value: str) -> str:
    if "/" not in value:
        raise ValueError("it is not SERIAL/OID")
    return _permanent(value)


_SYNTAX: dict[str, Callable[[str], str]] = {
    "dns": _dns,
    "ip": _ip,
    "email": _email,
    "permanent-identifier": _permanent,
    "hardware-module": _module,
}


def _checked(kind: str, value: str) -> Identifier:
    if len(value) > MAX_VALUE_CHARACTERS:
        raise ValueError(f"it has more than {MAX_VALUE_CHARACTERS} characters")
    return Identifier(kind, _SYNTAX[kind](value))


def from_request(item: object) -> Identifier:
    if not isinstance(item, dict) or not all(isinstance(item.get(key), str) for key in ("type", "value")):
        raise malformed("an identifier is an object with a type and a value, both strings")
    kind, value = item["type"], item["value"]
    if kind == POP.type:
        if value:
            raise malformed("the value of a pop identifier is the empty string")
        return POP
    if kind not in _SYNTAX:
        raise Problem("unsupportedIdentifier", f"this CA does not certify identifiers of type {kind!r}")
    try:
        return _checked(kind, value)
    except ValueError as error:
        raise malformed(f"the {kind} identifier {value[:80]!r} is wrong: {error}") from None


def _typed(text: str) -> tuple[str, str]:
    """The type and value of what an operator wrote, in the spelling that orders use."""
    kind, colon, value = text.strip().partition(":")
    kind = kind.lower().replace("_", "-")
    if not colon or kind not in _SYNTAX:
        value = text.strip()
        kind = "ip" if re.fullmatch(r"[0-9][0-9.*]*|\[?[0-9a-fA-F*]*:[0-9a-fA-F:.*]*\]?", value) else "dns"
        kind = "email" if "@" in value else kind
    value = value.strip()
    if kind == "ip":
        value = value.strip("[]").lower()
        return kind, value if "*" in value else str(ipaddress.ip_address(value))
    if kind == "email" and "@" in value:
        local, _, domain = value.rpartition("@")
        return kind, f"{local.lower()}@{_typed('dns:' + domain)[1]}"
    if kind == "dns":
        return kind, ".".join(map(_a_label, value.lower().removesuffix(".").split(".")))
    return kind, value


def _a_label(label: str) -> str:
    if label.isascii():
        return label
    import idna

    return idna.encode(label, uts46=True).decode()


_FORMS = (
    "Write dns:NAME, ip:ADDRESS, email:NAME@DOMAIN, permanent-identifier:SERIAL[/OID] "
    "or hardware-module:SERIAL/OID"
)


def parse_id(text: str) -> Identifier:
    try:
        return _checked(*_typed(text))
    except ValueError as error:
        raise UsageError(f"{text!r} is not an identifier: {error}.\n{_FORMS}") from None


def parse_pattern(text: str) -> str:
    """An identifier in which `*` stands for any run of characters, dots included."""
    try:
        kind, value = _typed(text)
        if "*" not in value:
            _checked(kind, value)
        elif kind == "ip" and not re.fullmatch(r"[0-9a-f:.*]+", value):
            raise ValueError("it matches no address")
        elif kind in ("dns", "email"):
            _checked(kind, value.replace("*", "a"))
        elif not value.isprintable():
            raise ValueError("it holds a character that cannot be seen")
    except ValueError as error:
        raise UsageError(f"{text!r} is not a pattern: {error}.\n{_FORMS}, with * for any part") from None
    return f"{kind}:{value}"


def matches(pattern: str, identifier: Identifier) -> bool:
    """Never backtracks, whatever the number of stars."""
    text = str(identifier)
    if "*" not in pattern:
        return pattern == text
    head, *middle, tail = pattern.split("*")
    position = len(head)
    for part in middle:
        position = text.find(part, position)
        if position < 0:
            return False
        position += len(part)
    return text.startswith(head) and text.endswith(tail) and position <= len(text) - len(tail)
