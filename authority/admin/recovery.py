"""Account recovery: a single-use invitation whose account takes the place of a lost one."""

import json
from dataclasses import dataclass

from sqlalchemy import Connection, bindparam, case, select

from .. import policy
from ..context import Authority
from ..errors import Problem, UsageError
from ..order_state import cancel_orders
from ..pki.identifiers import Identifier
from ..storage import audit, certificate_records
from ..storage.schema import accounts, certificates, certified, invitations, owners, revocations
from ..storage.statements import Prepared
from .invitations import Invitation, store

_CERTIFICATE = certificates.c
_RECOVERS = Prepared(select(invitations.c.recovers).where(invitations.c.kid == bindparam("kid")))


@dataclass(frozen=True)
class Recovery:
    """What the invitation would move now. Only its device's attestation moves a name in `attested`."""

    invitation: Invitation
    account: str
    patterns: list[str]
    names: list[str]
    attested: list[str]


def invite(ca: Authority, identifier: Identifier, expires: float | None = None) -> Recovery:
    """Nothing changes for the account that holds `identifier` until the invitation is redeemed."""
    with ca.database.reading() as connection:
        account = _holder(connection, identifier, ca.now())
        allowed = select(invitations.c.patterns).join(accounts, accounts.c.invitation == invitations.c.kid)
        patterns = json.loads(connection.scalar(allowed.where(accounts.c.id == account)) or "[]")
        names: list[str] = []
        attested: list[str] = []
        for name in sorted(connection.scalars(certificate_records.names_of(connection, account, ca.now()))):
            (attested if _needs_attestation(ca, connection, name) else names).append(name)
    return Recovery(store(ca, patterns, 1, expires, recovers=account), account, patterns, names, attested)


def _holder(connection: Connection, identifier: Identifier, now: int) -> str:
    """The owner, else the account with the newest live certificate, else the one that had the last."""
    is_live = (_CERTIFICATE.not_after >= now) & revocations.c.serial.is_(None)
    newest = (
        certificate_records.naming(str(identifier))
        .with_only_columns(_CERTIFICATE.account)
        .where(certified.c.released.is_(None))
        .order_by(case((is_live, 0), else_=1), _CERTIFICATE.not_before.desc())
    )
    owner = select(owners.c.account).filter_by(identifier=str(identifier))
    account: str | None = connection.scalar(owner) or connection.scalar(newest.limit(1))
    if account is None:
        raise UsageError(
            f"{identifier} belongs to no account, so there is nothing to recover.\n"
            "Find the name with `pkenroll ca list`, or make an ordinary invitation with --allow"
        )
    while successor := connection.scalar(select(accounts.c.recovered_by).filter_by(id=account)):
        account = successor
    return str(account)


def _needs_attestation(ca: Authority, connection: Connection, name: str) -> bool:
    return policy.needs_attestation(ca, connection, Identifier.stored(name))


def lost_account(connection: Connection, kid: str) -> str | None:
    """The account that this invitation recovers, if it is of that kind."""
    account: str | None = _RECOVERS.first(connection, kid=kid).recovers
    return account


def redeem(ca: Authority, connection: Connection, kid: str, lost: str, new: str) -> None:
    """Call it in the transaction that makes the new account, with the policy lock held for a change."""
    now, row = ca.now(), accounts.c
    closing = accounts.update().where(row.id == lost, row.recovered_by.is_(None))
    status = case((row.status == "valid", "revoked"), else_=row.status)
    if not connection.execute(closing.values(status=status, recovered_by=new)).rowcount:
        raise Problem(
            "unauthorized", "another invitation has recovered that account; ask the operator for a new one"
        )
    cancel_orders(ca, connection, lost)
    owned = connection.execute(owners.update().filter_by(account=lost).values(account=new)).rowcount
    moved = _move_certificates(ca, connection, lost, new)
    for key in certificate_records.keys_blocked_for(connection, lost):
        certificate_records.block_key_for(connection, new, key, now)
    details = {"account": lost, "new_account": new, "invitation": kid}
    audit.record(connection, now, "account_recovered", **details, owned_names=owned, certificates=moved)
    # `ca replay` repeats these two on a restored backup.
    audit.record(connection, now, "account_revoked", account=lost)
    audit.record(connection, now, "invitation_withdrawn", kid=kid)


def _move_certificates(ca: Authority, connection: Connection, lost: str, new: str) -> int:
    """A certificate holds its names for its account, and lets that account replace and revoke it."""
    unexpired = select(_CERTIFICATE.serial, _CERTIFICATE.identifiers).where(
        _CERTIFICATE.account == lost, _CERTIFICATE.not_after >= ca.now()
    )
    serials = [
        {"number": serial}
        for serial, names in connection.execute(unexpired)
        if not any(_needs_attestation(ca, connection, name) for name in json.loads(names))
    ]
    if serials:
        moving = certificates.update().where(_CERTIFICATE.serial == bindparam("number")).values(account=new)
        connection.execute(moving, serials)
    return len(serials)
