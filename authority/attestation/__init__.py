"""device-attest-01, and the attestation CA that certifies the keys it rests on."""

from collections.abc import Sequence
from pathlib import Path

from ..identifiers import parse_id
from .service import Attestation
from .settings import TEMPLATE, Settings

__all__ = ["TEMPLATE", "Attestation", "Settings", "certify_key"]


def certify_key(folder: Path | str, spki: bytes, ids: Sequence[str], replace: bool = False) -> list[bytes]:
    """Certify a board's or token's P-256 attestation key in the CA's own folder. Returns x5c, in DER."""
    from ..context import Authority  # which imports this package

    with Authority.open(folder) as ca, ca.database.writing() as connection:
        return ca.attestation.certify_key(connection, spki, list(map(parse_id, ids)), replace)
