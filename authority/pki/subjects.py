"""The subject of a device's certificate. Servers take its common name for the device's login."""

import hashlib
import re
from collections.abc import Sequence

from cryptography import x509

from .identifiers import Identifier

MAX_ATTRIBUTE_BYTES = 64

_PRINTABLE = re.compile(r"[A-Za-z0-9 '()+,./:=?-]{1,64}")


def subject(names: Sequence[Identifier], serial: int, device_common_names: bool) -> x509.Name:
    """Never empty: Go refuses a critical alternative name that holds only a device's identifiers.

    Without `device_common_names`, a subject that has a serial number gets nothing else.
    """
    if not names:
        return _name(serial_number=f"{serial:x}")
    for name in names:
        if name.type in ("dns", "email") and len(name.value) <= MAX_ATTRIBUTE_BYTES:
            return _name(common_name=name.value)
    for name in names:
        if name.type == "permanent-identifier" and _PRINTABLE.fullmatch(name.value):
            return _name(name.value, _typed(name) if device_common_names else "")
    return _name(common_name=_typed(next((name for name in names if name.is_device), names[0])))


def _typed(name: Identifier) -> str:
    """The colon keeps it from passing for a host's name. Cut short, it could be another device's."""
    text = str(name).encode()
    return (
        str(name) if len(text) <= MAX_ATTRIBUTE_BYTES else f"sha256:{hashlib.sha256(text).hexdigest()[:56]}"
    )


def _name(serial_number: str = "", common_name: str = "") -> x509.Name:
    attributes = ((x509.NameOID.SERIAL_NUMBER, serial_number), (x509.NameOID.COMMON_NAME, common_name))
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in attributes if value])
