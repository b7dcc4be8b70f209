"""Reading a certificate's extensions and names."""

from typing import TypeVar

from cryptography import x509

from agent.core.errors import EnrollError
from hsm import der

_Extension = TypeVar("_Extension", bound=x509.ExtensionType)
_PERMANENT_IDENTIFIER = "1.3.6.1.5.5.7.8.3"
_HARDWARE_MODULE = "1.3.6.1.5.5.7.8.4"
_PREFIXES: dict[type, str] = {x509.DNSName: "dns", x509.IPAddress: "ip", x509.RFC822Name: "email"}


class BadRecipient(EnrollError):
    """A certificate that no secret may be sent to."""


def extension(extensions: x509.Extensions, kind: type[_Extension]) -> _Extension | None:
    try:
        return extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def alternative_names(certificate: x509.Certificate) -> list[x509.GeneralName]:
    return list(extension(certificate.extensions, x509.SubjectAlternativeName) or ())


def spelt(name: x509.GeneralName) -> str:
    """As `--id` takes it, where it can."""
    if isinstance(name, x509.OtherName):
        form = name.type_id.dotted_string
        if form == _PERMANENT_IDENTIFIER:
            return "permanent-identifier:" + "/".join(map(_text, der.children(name.value)))
        if form == _HARDWARE_MODULE:
            return "hardware-module:" + "/".join(map(_text, reversed(der.children(name.value))))
        return f"a name of type {form}"
    if isinstance(name, x509.DirectoryName):
        return name.value.rfc4514_string()
    return f"{_PREFIXES[type(name)]}:{name.value}" if type(name) in _PREFIXES else str(name.value)


def _text(element: bytes) -> str:
    if element[0] != 0x06:
        return der.contents(element, element[0]).decode(errors="backslashreplace")
    arcs = [0]
    for byte in der.contents(element, 0x06):
        arcs[-1] = arcs[-1] << 7 | byte & 0x7F
        if byte < 0x80:
            arcs.append(0)
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, [first, arcs[0] - 40 * first, *arcs[1:-1]]))


def title(certificate: x509.Certificate) -> str:
    """What an error calls it."""
    names = ", ".join(map(spelt, alternative_names(certificate))) or certificate.subject.rfc4514_string()
    return f"the certificate of {names or 'no name'}"
