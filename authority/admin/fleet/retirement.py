"""Telling the CA that a device, or one of its keys, is not expected to renew."""

from collections.abc import Iterable

from sqlalchemy import Connection, select

from ...context import Authority
from ...errors import UsageError
from ...pki.identifiers import Identifier
from ...storage import audit, device_records
from ...storage.schema import devices
from ..operations import changing_policy
from .history import unknown
from .states import Census


def retire(
    ca: Authority, identifiers: Iterable[Identifier], kind: str | None = None, undo: bool = False
) -> dict[str, str | None]:
    """All of them or none. Returns each one's new state. A new certificate of that kind undoes it."""
    states = {}
    with changing_policy(ca) as connection:
        census = Census(ca, connection)
        for identifier in identifiers:
            name = str(identifier)
            row = connection.execute(select(devices).filter_by(identifier=name)).mappings().first()
            if row is None:
                raise unknown(identifier)
            kinds = [each for each in device_records.KINDS if kind in (None, each) and row[f"{each}_serial"]]
            if not kinds:
                raise UsageError(
                    f"{name} never had a {f'{kind} ' if kind else ''}certificate, so nothing was changed.\n"
                    f"See: pkenroll ca devices --dir DIR {name}"
                )
            if kinds := [each for each in kinds if (row[f"{each}_retired"] is not None) == undo]:
                set_retired(connection, name, kinds, None if undo else census.now)
                event = "retirement_undone" if undo else "retired"
                audit.record(connection, census.now, event, identifier=name, keys=kinds)
            states[name] = census.state_of(name)
    return states


def set_retired(connection: Connection, name: str, kinds: Iterable[str], time: int | None) -> None:
    values = {f"{each}_retired": time for each in kinds}
    connection.execute(devices.update().filter_by(identifier=name).values(values))
    device_records.summarize(connection, [name])
