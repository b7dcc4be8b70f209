"""Revocation (RFC 8555 section 7.6)."""

import json
from typing import Any

from cryptography import x509
from sqlalchemy import Connection, Row, select

from .. import policy
from ..context import Authority
from ..errors import Problem, malformed, not_found
from ..pki.identifiers import Identifier
from ..pki.signing import subject_key
from ..storage import certificate_records
from ..storage.schema import validations
from ..wire import binary, json_object
from . import key_compromise
from .request import Reply, Request, by_account, by_key, envelope


def revoke(request: Request) -> Reply:
    ca, jws = request.ca, envelope(request)
    account = by_account(request, jws).id if "kid" in jws.header else None
    spki = None if account else by_key(jws)[0].spki
    asked = json_object(jws.payload, "the payload")
    reason = 0 if asked.get("reason") is None else asked["reason"]
    if type(reason) is not int or reason not in certificate_records.REASONS.values():
        allowed = ", ".join(f"{code} ({name})" for name, code in certificate_records.REASONS.items())
        raise Problem("badRevocationReason", f"the reasons allowed are: {allowed}")
    with ca.database.writing() as connection:
        row = _issued(connection, binary(asked, "certificate"))
        if not (_may_revoke(ca, connection, account, row) if account else spki == subject_key(row.der)):
            raise Problem(
                "unauthorized",
                "only the certificate's key, its account, or an account that has just passed a challenge "
                "for each of its identifiers may revoke it",
            )
        is_compromised = reason == certificate_records.REASONS["keyCompromise"]
        ca.database.lock_policy(connection, to_change=is_compromised)
        if account and is_compromised and not key_compromise.counts_for_everyone(connection, account, row):
            revoked = certificate_records.revoke_unproven(connection, account, row, ca.now())
        else:
            by = account or "certificate key"
            revoked = certificate_records.revoke(connection, row, reason, ca.now(), by)
    if row.serial not in revoked:
        raise Problem("alreadyRevoked", "this certificate was revoked before")
    return Reply()


def _issued(connection: Connection, certificate: bytes) -> Row[Any]:
    try:
        serial = x509.load_der_x509_certificate(certificate).serial_number
    except (ValueError, x509.InvalidVersion):
        raise malformed("certificate is not a certificate in DER") from None
    row = certificate_records.find(connection, f"{serial:x}")
    if row is None or row.der != certificate:
        raise not_found("certificate from this CA")
    return row


def _may_revoke(ca: Authority, connection: Connection, account: str, row: Row[Any]) -> bool:
    """An invitation is not enough: devices share those."""
    if account == row.account:
        return True
    names = json.loads(row.identifiers)
    shown = validations.c
    query = select(validations).where(
        shown.account == account, shown.identifier.in_(names), shown.expires > ca.now()
    )
    standing = {each.identifier for each in connection.execute(query).all() if _stands(ca, connection, each)}
    return standing == set(names)


def _stands(ca: Authority, connection: Connection, validation: Row[Any]) -> bool:
    if validation.challenge != policy.ATTESTATION:
        return True
    return not ca.attestation.is_revoked(
        connection, Identifier.stored(validation.identifier), validation.evidence
    )
