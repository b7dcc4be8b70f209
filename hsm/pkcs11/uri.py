"""PKCS#11 URIs (RFC 7512). A URI may hold a PIN, so no message here quotes a value."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote, unquote_to_bytes

from ..errors import BadInput

MAX_URI_CHARACTERS = 4096

TOKEN_ATTRIBUTES = (
    *("library-manufacturer", "library-description", "library-version"),
    *("slot-manufacturer", "slot-description", "slot-id"),
    *("model", "manufacturer", "serial", "token"),
)
_PATH = (*TOKEN_ATTRIBUTES, "id", "object", "type")
_QUERY = ("module-name", "module-path", "pin-source", "pin-value")

# attribute: its grammar, and that in words
_FORMS = {
    "library-version": (r"([0-9]{1,3})(?:\.([0-9]{1,3}))?", "a version, such as 2.6"),
    "slot-id": (r"[0-9]{1,20}|0x[0-9a-f]{1,16}", "a number"),
    "type": (r"private|public|cert", "private, public or cert"),
}

# People mix up ; ? and &. Before the name of a query attribute any of them separates, so that a PIN cannot
# end up inside another value. Otherwise & is data in the path, and ? in the query.
_BEFORE_QUERY = rf"[?&](?=\s*(?:{'|'.join(_QUERY)})\s*=)"
_PATH_SEPARATOR = re.compile(rf";|{_BEFORE_QUERY}", re.IGNORECASE)
_QUERY_SEPARATOR = re.compile(rf"&amp;|[;&]|{_BEFORE_QUERY}", re.IGNORECASE)
_PADDING = " \t\r\n\xa0\ufeff\u200b"
_QUOTES = ("''", '""', "<>", "\u201c\u201d", "\u2018\u2019")


@dataclass(frozen=True)
class Uri:
    """Decoded attributes. Text that is not UTF-8, as an `id` seldom is, keeps its bytes as surrogates."""

    attributes: Mapping[str, str]
    pin: str | None = field(default=None, repr=False)

    def get(self, name: str) -> str | None:
        return self.attributes.get(name)

    def only(self, *names: str) -> "Uri":
        return Uri({name: value for name, value in self.attributes.items() if name in names})

    @property
    def id(self) -> bytes | None:
        return to_bytes(self.attributes["id"]) if "id" in self.attributes else None

    def __str__(self) -> str:
        """The URI, without its PIN."""
        path = ";".join(self._spell(name, ":[]@") for name in _PATH if name in self.attributes)
        query = "&".join(self._spell(name, ":[]@/") for name in _QUERY if name in self.attributes)
        return f"pkcs11:{path}?{query}" if query else f"pkcs11:{path}"

    def _spell(self, name: str, safe: str) -> str:
        value = to_bytes(self.attributes[name])
        # Section 2.3: the whole of an id should be percent-encoded.
        return f"{name}=" + (
            "".join(f"%{byte:02X}" for byte in value) if name == "id" else quote(value, safe)
        )


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def parse(text: str) -> Uri:
    if len(text) > MAX_URI_CHARACTERS:
        raise BadInput(f"the PKCS#11 URI is longer than {MAX_URI_CHARACTERS} characters")
    text = text.strip(_PADDING)
    if text[:1] + text[-1:] in _QUOTES:
        text = text[1:-1].strip(_PADDING)
    if text[:7].lower() != "pkcs11:":
        raise BadInput("a PKCS#11 URI begins with pkcs11: as in pkcs11:token=LABEL?module-path=MODULE")
    path, _, query = text[7:].partition("?")
    parts = [(part, False) for part in _PATH_SEPARATOR.split(path)]
    parts += [(part, True) for part in _QUERY_SEPARATOR.split(query)]
    found: dict[str, str] = {}
    for place, (part, in_query) in enumerate((p for p in parts if p[0].strip(_PADDING)), 1):
        name, equals, value = (piece.strip(_PADDING) for piece in part.partition("="))
        name = name.lower()
        if in_query and name.startswith("x-") and "pin-value" not in found:
            continue  # section 2.3: a vendor's query attribute is not ours to understand
        if not equals or name not in _PATH + _QUERY:
            raise _unknown(place, name)
        if name in found:
            raise BadInput(f"the PKCS#11 URI has {name} twice; keep one")
        found[name] = _decode(name, value)
    if "pin-value" in found and "pin-source" in found:
        raise BadInput("the PKCS#11 URI has both pin-source and pin-value; keep pin-source")
    pin = found.pop("pin-value", None)
    return Uri(found, pin)


def _unknown(place: int, name: str) -> BadInput:
    # The name is not repeated: it may be the rest of a PIN with a separator in it.
    close = difflib.get_close_matches(name, _PATH + _QUERY, 1, 0.5)
    advice = f"Did you mean {close[0]}=?" if close else "Inside a value, write ; as %3B and & as %26."
    return BadInput(
        f"attribute {place} of the PKCS#11 URI is not NAME=VALUE with a name from RFC 7512.\n{advice}"
    )


def _decode(name: str, value: str) -> str:
    if re.search(r"%(?![0-9A-Fa-f]{2})", value):
        raise BadInput(f"{name} in the PKCS#11 URI has a % without two hex digits; write % itself as %25")
    if name != "pin-value" and re.search(r"pin-value\s*=", value, re.IGNORECASE):
        raise BadInput(f"{name} in the PKCS#11 URI runs into pin-value; put ? or & between them")
    try:
        value = to_text(unquote_to_bytes(to_bytes(value)))
    except UnicodeError:
        raise BadInput(f"{name} in the PKCS#11 URI is not text; percent-encode its bytes") from None
    if name in _QUERY and (not value or re.search("[\0\udc80-\udcff]", value)):
        raise BadInput(f"{name} in the PKCS#11 URI is empty, or is not UTF-8 text")
    return _canonical(name, value.lower()) if name in _FORMS else value


def _canonical(name: str, value: str) -> str:
    grammar, in_words = _FORMS[name]
    match = re.fullmatch(grammar, value)
    if match is None:
        raise BadInput(f"{name} in the PKCS#11 URI must be {in_words}")
    if name == "library-version":
        return f"{int(match[1])}.{int(match[2] or 0)}"
    return str(int(value, 16 if "x" in value else 10)) if name == "slot-id" else value


def pin_source(source: str) -> tuple[str, str]:
    """("env", NAME) or ("file", absolute path)."""
    if source[:4].lower() == "env:":
        return "env", source[4:]
    path = re.sub(r"(?i)^file:(//(localhost)?(?=/))?", "", source)
    if re.match(r"\||[A-Za-z][A-Za-z0-9+.-]+://", path):
        raise BadInput("pin-source must be a file, as in file:/etc/pkenroll/pin, or a variable: env:NAME")
    return "file", os.path.abspath(os.path.expanduser(path))


def storable(text: str) -> str:
    """The URI in a form that is safe to store and show, and means the same from any working directory."""
    uri = parse(text)
    if uri.pin is not None:
        raise BadInput(
            "renewals need the PIN, and a pin-value is never stored.\n"
            "Put the PIN in a file and use pin-source=file:PATH, or use pin-source=env:NAME"
        )
    attributes = dict(uri.attributes)
    if "pin-source" in attributes:
        attributes["pin-source"] = ":".join(pin_source(attributes["pin-source"]))
    if "module-path" in attributes:
        attributes["module-path"] = module_path(attributes["module-path"])
    return str(Uri(attributes))


def module_path(path: str) -> str:
    """Made absolute, unless it is a bare name for the system's loader to find."""
    path = os.path.expanduser(path)
    return os.path.abspath(path) if os.path.dirname(path) or os.path.isfile(path) else path
