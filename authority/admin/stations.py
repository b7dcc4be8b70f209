"""Flashing stations: the operator lends them its authority to certify devices, over HTTPS, by a token."""

import hashlib
import json
import re
import secrets
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, select

from ..attestation.errors import Refusal
from ..errors import UsageError
from ..pki.identifiers import DEVICE_TYPES, Identifier, matches, parse_pattern
from ..storage import audit
from ..storage.schema import stations
from ..storage.statements import insert_new
from ..wire import timestamp

MAX_PATTERNS = 100

_NAME = re.compile("[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def add(
    connection: Connection, now: int, name: str, allow: Sequence[str], may_replace: bool, expires: int | None
) -> str:
    """Returns the token, of which the CA keeps only a hash."""
    if not _NAME.fullmatch(name):
        raise UsageError("a station's name has 1 to 64 letters, digits, dots, hyphens or underscores")
    patterns = list(map(parse_pattern, allow))
    if not 1 <= len(patterns) <= MAX_PATTERNS or not all(each.startswith(DEVICE_TYPES) for each in patterns):
        raise UsageError(f"a station needs 1 to {MAX_PATTERNS} patterns of {' or '.join(DEVICE_TYPES)}")
    token = secrets.token_hex(32)
    row = {"token_hash": _hash(token), "patterns": json.dumps(patterns), "may_replace": may_replace}
    if not insert_new(connection, stations, name=name, expires=expires, **row):
        raise UsageError(f"there is already a station named {name}.\nRemove it first, or choose another name")
    audit.record(connection, now, "station_added", station=name, patterns=patterns, may_replace=may_replace)
    return token


def remove(connection: Connection, now: int, name: str) -> None:
    if not _NAME.fullmatch(name) or not connection.execute(stations.delete().filter_by(name=name)).rowcount:
        raise UsageError(f"there is no station named {name!r}.\nSee: pkenroll ca attestation stations")
    audit.record(connection, now, "station_removed", station=name)


def describe(connection: Connection) -> list[dict[str, Any]]:
    return [
        {
            "name": row.name,
            "allow": json.loads(row.patterns),
            "may_replace": row.may_replace,
            "expires": None if row.expires is None else timestamp(row.expires),
        }
        for row in connection.execute(select(stations).order_by(stations.c.name))
    ]


def authorize(
    connection: Connection, now: int, token: object, identifiers: Sequence[Identifier], replace: bool
) -> str:
    """The name of the station, if it may do this."""
    row = connection.execute(select(stations).where(stations.c.token_hash == _hash(str(token)))).first()
    if row is None or (row.expires is not None and row.expires <= now):
        raise Refusal("the station's token is unknown, removed or expired", "unauthorized")
    for identifier in identifiers:
        if not any(matches(pattern, identifier) for pattern in json.loads(row.patterns)):
            raise Refusal(f"the station {row.name} may not certify {identifier}", "unauthorized")
    if replace and not row.may_replace:
        raise Refusal(f"the station {row.name} may not replace a device's attestation key", "unauthorized")
    return str(row.name)


def _hash(token: str) -> str:
    return hashlib.sha256(token.lower().encode(errors="replace")).hexdigest()
