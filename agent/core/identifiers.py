"""Identifiers in their final form, `type:value`, and the alphabets that make them safe to concatenate."""

from .encoding import spelt_with
from .errors import ConfigError

MAX_IDENTIFIERS = 100
DEVICE_TYPES = ("permanent-identifier", "hardware-module")

_DIGITS = "0123456789"
_LABEL = "abcdefghijklmnopqrstuvwxyz-" + _DIGITS


def _is_oid(text: str) -> bool:
    arcs = text.split(".")
    if len(arcs) < 2 or not all(spelt_with(a, _DIGITS, 1, 39) and str(int(a)) == a for a in arcs):
        return False
    return arcs[0] == "2" or (arcs[0] in ("0", "1") and int(arcs[1]) < 40)


def _is_valid(kind: str, value: str) -> bool:
    if kind == "dns":
        name = value[2:] if value.startswith("*.") else value
        return all(spelt_with(label, _LABEL, 1, 63) for label in name.split("."))
    if kind == "email":
        parts = value.split("@")
        return len(parts) == 2 and all(spelt_with(part, _LABEL + "._+'", 1, 253) for part in parts)
    if kind == "ip":
        return spelt_with(value, "abcdef.:" + _DIGITS, 2, 45)
    parts = value.split("/")
    # Control characters, and the surrogates that stand for bytes that were not text.
    is_odd = any(code < 32 or 127 <= code < 160 or code >> 11 == 27 for code in map(ord, value))
    if kind not in DEVICE_TYPES or not parts[0] or is_odd:
        return False
    return _is_oid(parts[1]) if len(parts) == 2 else len(parts) == 1 and kind == DEVICE_TYPES[0]


def split(identifier: str) -> "tuple[str, str]":
    """The type and the value, checked."""
    parts = identifier.split(":", 1)
    if len(parts) != 2 or len(parts[1]) > 253 or not _is_valid(parts[0], parts[1]):
        raise ConfigError(
            repr(identifier[:300]) + " is not an identifier.\n"
            "Write dns:NAME, ip:ADDRESS, permanent-identifier:SERIAL[/OID] or hardware-module:SERIAL/OID"
        )
    return parts[0], parts[1]
