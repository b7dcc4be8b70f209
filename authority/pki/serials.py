"""Device identifiers that a verifier could take for one another."""

import unicodedata

from .identifiers import Identifier


def folded_serial(identifier: Identifier) -> str:
    """The serial number without its OID, as X.509 compares it in a subject (RFC 4518)."""
    serial = unicodedata.normalize("NFKC", identifier.value.partition("/")[0])
    return " ".join(serial.casefold().split())
