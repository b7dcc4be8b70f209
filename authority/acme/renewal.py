"""Renewal information, and orders that replace a certificate (RFC 9773)."""

import json
from typing import Any

from sqlalchemy import Connection, Row

from ..context import Authority
from ..errors import Problem, malformed, not_found
from ..order_state import Order
from ..policy import ATTESTATION
from ..storage import certificate_records
from ..storage.device_records import MAX_CLOCK_SKEW, RENEWAL_WINDOW
from ..storage.schema import certificates
from ..wire import timestamp, unb64
from .request import Reply, Request

MAX_RETRY_AFTER = 6 * 3600


def _identified(ca: Authority, connection: Connection, text: object) -> Row[Any] | None:
    """Section 4.1: the issuer's key identifier and the serial number, joined by a dot."""
    try:
        issuer_id, serial = map(unb64, text.split(".") if isinstance(text, str) else ())
    except ValueError:
        raise malformed("a certificate is named by two base64url values, joined by a dot") from None
    row = certificate_records.find(connection, serial.hex())
    return row if row and ca.issuers.key_id(row.issuer) == issuer_id else None


def information(request: Request, text: str) -> Reply:
    with request.ca.database.reading() as connection:
        row = _identified(request.ca, connection, text)
    if row is None:
        raise not_found("certificate")
    request.subject.names = json.loads(row.identifiers)
    lifetime = row.not_after - row.not_before
    start, end = (row.not_before + lifetime * share // 100 for share in RENEWAL_WINDOW)
    now = request.ca.now()
    is_revoked = row.revoked is not None or request.ca.issuers.is_revoked(row.issuer)
    if is_revoked or row.not_before > now + MAX_CLOCK_SKEW:
        # Renew now. A certificate that starts in the future was issued while the CA's clock was wrong.
        end = now - MAX_CLOCK_SKEW if row.not_before > now else row.not_before
        start = end - 1
    retry_after = max(1, min(MAX_RETRY_AFTER, lifetime // 10))
    window = {"start": timestamp(start), "end": timestamp(max(end, start + 1))}
    return Reply({"suggestedWindow": window}, headers={"Retry-After": str(retry_after)})


def replaced_serial(ca: Authority, connection: Connection, order: Order, text: object) -> str:
    """Section 5. A device that has lost its account may still replace what it is about to attest."""
    row = _identified(ca, connection, text)
    if row is None:
        raise malformed("replaces names no certificate of this CA")
    shared = [each for each in order.authorizations if each.name in json.loads(row.identifiers)]
    attested = any(challenge.type == ATTESTATION for each in shared for challenge in each.challenges)
    if row.account != order.account and not attested:
        raise Problem("unauthorized", "replaces names another account's certificate")
    if not shared:
        raise malformed("replaces names a certificate that shares no identifier with this order")
    successor = certificate_records.find(connection, row.replaced_by) if row.replaced_by else None
    # A device does not take a successor that was issued while the CA's clock was ahead.
    if successor and successor.not_before <= ca.now() + MAX_CLOCK_SKEW:
        raise Problem("alreadyReplaced", "that certificate has been replaced already")
    return str(row.serial)


def mark_replaced(connection: Connection, order: Order) -> None:
    """Only issuance does this, so an order that a device lost in a power cut does not block the next."""
    replaced = certificates.update().where(certificates.c.serial == order.replaces)
    connection.execute(replaced.values(replaced_by=order.serial))
