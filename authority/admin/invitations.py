"""Invitations: external account binding keys, each of which allows some names."""

import json
import secrets
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import Connection, or_

from ..context import Authority
from ..errors import Problem, UsageError
from ..pki.identifiers import parse_pattern
from ..storage import audit
from ..storage.schema import invitations
from ..wire import b64, new_id

MAX_PATTERNS = 1000
MAX_USES = 2**31 - 1


@dataclass(frozen=True)
class Invitation:
    """`key` is the MAC key in base64url, as ACME clients take it."""

    kid: str
    key: str = field(repr=False)


def invite(
    folder: Path | str, allow: Iterable[str], uses: int | None = None, expires: float | None = None
) -> Invitation:
    """`uses` and `expires`, a Unix time, limit new accounts. Accounts that exist go on renewing."""
    patterns = [parse_pattern(text) for text in ([allow] if isinstance(allow, str) else allow)]
    if not 0 < len(patterns) <= MAX_PATTERNS:
        raise UsageError(f"an invitation has 1 to {MAX_PATTERNS} patterns")
    if any(pattern.startswith("hardware-module:") for pattern in patterns):
        raise UsageError("only a TPM's attestation authorizes a hardware-module; no invitation can")
    if uses is not None and not 0 < uses <= MAX_USES:
        raise UsageError(f"an invitation has 1 to {MAX_USES} uses, or no limit")
    with Authority.open(folder) as ca:
        return store(ca, patterns, uses, expires)


def store(
    ca: Authority, patterns: list[str], uses: int | None, expires: float | None, **more: str
) -> Invitation:
    """`more` has further columns."""
    kid, mac_key = new_id(), secrets.token_bytes(32)
    while b64(mac_key).startswith("-"):  # a command line would take it for an option
        mac_key = secrets.token_bytes(32)
    limits = {"uses_left": uses, "expires": None if expires is None else int(expires)}
    with ca.database.writing() as connection:
        row = {"kid": kid, "mac_key": mac_key, "patterns": json.dumps(patterns), "created": ca.now()}
        connection.execute(invitations.insert(), row | limits | more)
        audit.record(connection, ca.now(), "invited", kid=kid, allow=patterns, **limits, **more)
    return Invitation(kid, b64(mac_key))


def spend(connection: Connection, kid: str, now: int) -> None:
    """Take one use, in one statement, so that racing replicas cannot both take the last."""
    row = invitations.c
    usable = (or_(row.uses_left.is_(None), row.uses_left > 0), or_(row.expires.is_(None), row.expires > now))
    taken = invitations.update().where(row.kid == kid, *usable).values(uses_left=row.uses_left - 1)
    if not connection.execute(taken).rowcount:
        raise Problem(
            "unauthorized", "this invitation has expired or is used up; ask the operator for another"
        )
