"""Which factory key has earned each name. Keys appear as their fingerprints."""

from sqlalchemy import Connection, select

from ..pki.identifiers import Identifier
from ..pki.serials import folded_serial
from . import audit
from .schema import factory_keys
from .statements import insert_new

_ROW = factory_keys.c


def key_of(connection: Connection, identifier: Identifier) -> str | None:
    key: str | None = connection.scalar(select(_ROW.key).filter_by(identifier=str(identifier)))
    return key


def names_of(connection: Connection, key: str) -> list[str]:
    return list(connection.scalars(select(_ROW.identifier).filter_by(key=key)))


def look_alikes(connection: Connection, identifier: Identifier) -> list[Identifier]:
    """The earned names whose serial number a verifier could take for this one's."""
    query = select(_ROW.identifier).filter_by(folded_serial=folded(identifier))
    return list(map(Identifier.stored, connection.scalars(query))) if identifier.is_device else []


def folded(identifier: Identifier) -> str | None:
    return folded_serial(identifier) if identifier.is_device else None


def bind(connection: Connection, identifier: Identifier, key: str, root: str, now: int) -> None:
    """Hold the name's lock."""
    name = str(identifier)
    if insert_new(connection, factory_keys, identifier=name, key=key, folded_serial=folded(identifier)):
        audit.record(connection, now, "factory_key_accepted", identifier=name, key=key, root=root)
