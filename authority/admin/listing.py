"""What the CA holds, for the operator. Each list comes a page at a time, whatever its length."""

import json
from collections.abc import Container, Iterator
from typing import Any, NamedTuple

from sqlalchemy import Row, or_, select

from hsm.userfiles.pem import to_pem

from ..context import Authority
from ..errors import AuthorityError
from ..pki.identifiers import Identifier
from ..storage import certificate_records, schema
from ..storage.certificate_records import is_kem
from ..storage.statements import pages
from ..wire import timestamp

_REASON_NAMES = {code: name for name, code in certificate_records.REASONS.items()}
_CERTIFICATE = schema.certificates.c


class Current(NamedTuple):
    """`passed_over` is the key type of the device's other valid certificate."""

    description: dict[str, Any]
    chain: str
    passed_over: str | None


def certificates(
    ca: Authority, identifier: Identifier | None = None, limit: int | None = None
) -> Iterator[dict[str, Any]]:
    """The newest first."""
    query = certificate_records.naming(str(identifier)) if identifier else certificate_records.ALL
    with ca.database.reading() as connection:
        for page in pages(connection, query, [_CERTIFICATE.not_before, _CERTIFICATE.serial], True, limit):
            now, revoked_issuers = ca.now(), ca.issuers.revoked()
            yield from (described(row, now, revoked_issuers) for row in page)


def described(row: Row[Any], now: int, revoked_issuers: Container[int]) -> dict[str, Any]:
    is_revoked = row.revoked is not None or row.issuer in revoked_issuers
    return {
        "serial": row.serial,
        "status": "revoked" if is_revoked else "expired" if row.not_after < now else "valid",
        "identifiers": json.loads(row.identifiers),
        "key_type": row.key_type,
        "key": row.fingerprint,
        "not_before": timestamp(row.not_before),
        "not_after": timestamp(row.not_after),
        "account": row.account,
        "issuer": row.issuer,
        "issuer_revoked": row.issuer in revoked_issuers,
        "replaced_by": row.replaced_by,
        "revoked": None if row.revoked is None else timestamp(row.revoked),
        "reason": _REASON_NAMES.get(row.reason),
    }


def current_certificate(ca: Authority, identifier: Identifier, key_type: str | None = None) -> Current:
    """The device's newest certificate, if it is valid. Of a signing one and a KEM one, the KEM one."""
    now, newest = ca.now(), _newest_of_each_kind(ca, identifier, key_type)
    if not newest:
        wanted = f"{key_type} certificate" if key_type else "certificate"
        raise AuthorityError(f"{identifier} has no {wanted} from this CA.\nSee: pkenroll ca list --id ID")
    shown = [described(row, now, ca.issuers.revoked()) for row in newest]
    valid = [(row, each) for row, each in zip(newest, shown, strict=True) if each["status"] == "valid"]
    if not valid:
        state = "revoked with its issuer" if shown[0]["issuer_revoked"] else shown[0]["status"]
        raise AuthorityError(
            f"the newest {newest[0].key_type} certificate of {identifier} is {state}.\n"
            "Try again when the device has renewed it"
        )
    (row, description), *others = valid
    chain = to_pem("CERTIFICATE", row.der) + ca.issuers.chain_pem(row.issuer, now)
    return Current(description, chain.decode(), others[0][0].key_type if others else None)


def _newest_of_each_kind(ca: Authority, identifier: Identifier, key_type: str | None) -> list[Row[Any]]:
    """The KEM one first. A device does not use a certificate that has not started."""
    device, released = schema.devices.c, schema.certified.c.released
    serial = _CERTIFICATE.serial
    is_last = or_(device.signing_serial == serial, device.kem_serial == serial).is_(True)
    query = (
        certificate_records.naming(str(identifier))
        .add_columns(released, device.signing_retired, device.kem_retired)
        .outerjoin(schema.devices, device.identifier == schema.certified.c.identifier)
        .where(_CERTIFICATE.not_before <= ca.now())
        .order_by(is_last, _CERTIFICATE.not_before)
    )
    with ca.database.reading() as connection:
        rows = connection.execute(query).all()
    # Once a released name has a new holder, the earlier certificates are another device's.
    rows = [row for row in rows if row.released is None] or rows
    newest = {is_kem(row.key_type): row for row in rows if key_type in (None, row.key_type)}
    found = [newest[kind] for kind in (True, False) if kind in newest]
    return [row for row in found if not _is_retired(row)] or found


def _is_retired(row: Row[Any]) -> bool:
    return (row.kem_retired if is_kem(row.key_type) else row.signing_retired) is not None


def audit_log(ca: Authority, limit: int | None = None) -> Iterator[dict[str, Any]]:
    """The last `limit` entries, the oldest first."""
    log = schema.audit_log.c
    query = select(schema.audit_log)
    with ca.database.reading() as connection:
        if limit and (
            first := connection.scalar(select(log.id).order_by(log.id.desc()).offset(limit - 1).limit(1))
        ):
            query = query.where(log.id >= first)
        for page in pages(connection, query, [log.id], limit=limit):
            yield from map(audit_entry, page)


def audit_entry(row: Row[Any]) -> dict[str, Any]:
    return {"time": timestamp(row.time), "event": row.event, **json.loads(row.details)}
