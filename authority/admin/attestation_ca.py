"""What the operator's commands do."""

import secrets
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import select

from ..attestation import certificates
from ..attestation.certificates import PACKED, TPM, naming
from ..attestation.service import Attestation
from ..context import Authority
from ..errors import UsageError
from ..pki.identifiers import parse_id
from ..storage.schema import attestations
from ..storage.statements import pages
from ..wire import b64, timestamp, unb64


def answer(
    attestation: Attestation, request: dict[str, Any], ids: Sequence[str], replace: bool
) -> dict[str, Any]:
    """The answer to a request that was carried here in a file."""
    if request.get("format") == TPM:
        if ids:
            raise UsageError("a TPM's identifier comes from the inventory.\nLeave out --id")
        return _answer_tpm(attestation, request, replace)
    try:
        spki = unb64(request.get("publicKey") if request.get("format") == PACKED else None)
    except ValueError:
        raise UsageError("the request is damaged: it holds no attestation key") from None
    if not ids:
        raise UsageError(
            "this request is a token's, and a device never chooses its identifier.\nGive it with --id"
        )
    identifiers = list(map(parse_id, ids))
    with attestation.database.writing() as connection:
        chain = attestation.certify_key(connection, spki, identifiers, replace)
    return {"identifiers": list(map(str, identifiers)), "x5c": list(map(b64, chain))}


def _answer_tpm(attestation: Attestation, request: dict[str, Any], replace: bool) -> dict[str, Any]:
    """One step instead of two: the certificate is encrypted under the credential's secret."""
    tpm, secret = attestation.candidate(request), secrets.token_bytes(32)
    with attestation.database.writing() as connection:
        leaf, issuer = attestation.certify_tpm(connection, tpm, replace)
    x5c = [b64(AESGCM(secret).encrypt(bytes(12), leaf, None)), b64(issuer)]
    about = {"identifiers": list(map(str, tpm.identifiers)), "publicKey": b64(tpm.attestation_key.key.spki)}
    return {**about, "x5c": x5c, **tpm.credential(secret)}


def issued(attestation: Attestation) -> Iterator[dict[str, Any]]:
    with attestation.database.reading() as connection:
        for page in pages(connection, select(attestations), list(attestations.primary_key)):
            for row in page:
                yield {
                    "identifier": row.identifier,
                    "format": row.format,
                    "serial": row.serial,
                    "ek_sha256": row.endorsement_key,
                    "issued": timestamp(row.issued),
                    "revoked": None if row.revoked is None else timestamp(row.revoked),
                }


def revoke(attestation: Attestation, device: str) -> list[str]:
    """The serial numbers of the certificates that were not revoked before."""
    identifier = parse_id(device)
    with attestation.database.writing() as connection:
        attestation.lock(connection)
        if not certificates.find(connection, naming([identifier])):
            raise UsageError(
                f"{identifier} has no attestation certificate.\nSee: pkenroll ca attestation list"
            )
        return certificates.revoke(connection, attestation.now(), naming([identifier]))


def certify_key(folder: Path | str, spki: bytes, ids: Sequence[str], replace: bool = False) -> list[bytes]:
    """Certify a board's or token's P-256 attestation key in the CA's own folder. Returns x5c, in DER."""
    with Authority.open(folder) as ca, ca.database.writing() as connection:
        return ca.attestation.certify_key(connection, spki, list(map(parse_id, ids)), replace)
