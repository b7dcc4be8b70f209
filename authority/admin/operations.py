"""What an operator does to a CA, whether or not it is running."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

from sqlalchemy import Connection, Select, func, select

from ..context import Authority
from ..errors import UsageError
from ..order_state import cancel_orders
from ..pki.identifiers import Identifier
from ..storage import audit, certificate_records, device_records, schema
from ..storage.statements import insert_new
from ..wire import ID

_CERTIFICATE = schema.certificates.c


@contextlib.contextmanager
def changing_policy(ca: Authority) -> Iterator[Connection]:
    """A transaction that comes wholly before or wholly after each issuance, on every replica."""
    with ca.database.writing() as connection:
        ca.database.lock_policy(connection, to_change=True)
        yield connection


def reason_code(text: str) -> int:
    plain = re.sub("[-_ ]", "", text.lower())
    for name, code in certificate_records.REASONS.items():
        if plain in (name.lower(), str(code)):
            return code
    raise UsageError(f"{text!r} is not a reason.\nUse one of: {', '.join(certificate_records.REASONS)}")


def revoke(
    ca: Authority, serial: str, reason: int = 0, issuer: int | None = None, *, spare_key: bool = False
) -> list[str]:
    """`serial` is hex, as any tool prints it. With `issuer`, it may be one that a restored backup lacks.

    With `spare_key`, not even keyCompromise blocks the key.
    """
    plain = re.sub(r"^(serial=|0x)|[:\s]", "", serial.strip().lower())
    is_ours_in_form = re.fullmatch("[0-9a-f]{32}", plain)
    with changing_policy(ca) as connection:
        if row := is_ours_in_form and certificate_records.find(connection, plain):
            if not spare_key:
                return certificate_records.revoke(connection, row, reason, ca.now(), "operator")
            entry = certificate_records.Entry(plain, row.issuer, row.not_after)
            is_new = certificate_records.enter(connection, entry, reason, ca.now(), "operator", unproven=True)
            return [plain] if is_new else []
        if issuer is None or not is_ours_in_form:
            raise UsageError(
                f"this CA has no certificate with the serial {serial!r}.\n"
                "See: pkenroll ca list. For one that is newer than a restored backup, add --issuer"
            )
        if issuer not in ca.issuers.numbers():
            raise UsageError(
                f"this CA has no issuer {issuer}.\nThe number ends the certificate's CRL address"
            )
        entry = certificate_records.Entry(plain, issuer, ca.issuers.chain(issuer).not_after)
        return [plain] if certificate_records.enter(connection, entry, reason, ca.now(), "operator") else []


def revoke_identifier(ca: Authority, identifier: Identifier, reason: int = 0) -> list[str]:
    with changing_policy(ca) as connection:
        if connection.execute(certificate_records.naming(str(identifier)).limit(1)).first() is None:
            raise UsageError(f"this CA issued no certificate for {identifier}.\nSee: pkenroll ca list")
        return _revoke_all(ca, connection, certificate_records.naming(str(identifier)), reason)


def revoke_key(ca: Authority, fingerprint: str) -> list[str]:
    """Treat a key as compromised, even one that a restored backup has no certificate for."""
    plain = re.sub(r"[:\s]", "", fingerprint.lower())
    if not re.fullmatch("[0-9a-f]{64}", plain):
        raise UsageError(
            f"{fingerprint!r} is not a key's SHA-256 in hex.\n"
            "It is `key` in the log, and in: pkenroll ca list --json"
        )
    with changing_policy(ca) as connection:
        return certificate_records.block_key(connection, plain, ca.now(), "operator")


def _revoke_all(ca: Authority, connection: Connection, query: Select[Any], reason: int) -> list[str]:
    rows = connection.execute(query.where(_CERTIFICATE.not_after >= ca.now())).all()
    return [
        each
        for row in rows
        for each in certificate_records.revoke(connection, row, reason, ca.now(), "operator")
    ]


def block(
    ca: Authority, identifier: Identifier, reason: int = certificate_records.REASONS["privilegeWithdrawn"]
) -> list[str]:
    """Issue nothing more for this identifier, and revoke its certificates. Returns their serials."""
    with changing_policy(ca) as connection:
        if insert_new(connection, schema.blocks, subject=str(identifier), time=ca.now()):
            audit.record(connection, ca.now(), "blocked", identifier=str(identifier))
            device_records.block_changed(connection, str(identifier))
        return _revoke_all(ca, connection, certificate_records.naming(str(identifier)), reason)


def is_known(ca: Authority, identifier: Identifier) -> bool:
    """Whether the CA has ever certified this identifier, attested it, or listed it in the inventory."""
    with ca.database.reading() as connection:
        issued = connection.execute(certificate_records.naming(str(identifier)).limit(1)).first()
        return issued is not None or ca.attestation.knows(connection, identifier)


def unblock(ca: Authority, identifier: Identifier) -> None:
    with ca.database.writing() as connection:
        if not connection.execute(schema.blocks.delete().filter_by(subject=str(identifier))).rowcount:
            raise UsageError(f"{identifier} is not blocked")
        audit.record(connection, ca.now(), "unblocked", identifier=str(identifier))
        device_records.block_changed(connection, str(identifier))


def release(ca: Authority, identifier: Identifier) -> None:
    """Let the next invited account that asks for this name have it."""
    with changing_policy(ca) as connection:
        if not certificate_records.release(connection, str(identifier), ca.now()):
            raise UsageError(f"{identifier} belongs to no account.\nSee: pkenroll ca list")
        audit.record(connection, ca.now(), "released", identifier=str(identifier))


def close_account(ca: Authority, account: str, release_names: bool = False) -> int:
    """Refuse an account from now on, given its id or its URL. Returns how many names were released."""
    account = account.strip().rpartition("/")[2]
    closing = schema.accounts.update().filter_by(id=account).values(status="revoked")
    with changing_policy(ca) as connection:
        if not re.fullmatch(ID, account) or not connection.execute(closing).rowcount:
            raise UsageError(f"this CA has no account {account!r}.\nSee: pkenroll ca list --json")
        cancel_orders(ca, connection, account)
        audit.record(connection, ca.now(), "account_revoked", account=account)
        released = 0
        if release_names:
            names = certificate_records.names_of(connection, account, ca.now()).subquery()
            released = connection.execute(select(func.count()).select_from(names)).scalar_one()
            connection.execute(schema.owners.delete().filter_by(account=account))
            certificate_records.release_account(connection, account, ca.now())
            audit.record(connection, ca.now(), "released", account=account, names=released)
    ca.database.scrub()
    return released


def withdraw(ca: Authority, kid: str) -> None:
    """Let an invitation make no more accounts."""
    spending = schema.invitations.update().filter_by(kid=kid).values(uses_left=0)
    with ca.database.writing() as connection:
        if not re.fullmatch(ID, kid) or not connection.execute(spending).rowcount:
            raise UsageError(f"this CA has no invitation {kid!r}.\nSee: pkenroll ca audit")
        audit.record(connection, ca.now(), "invitation_withdrawn", kid=kid)
