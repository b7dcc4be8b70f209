"""From each released schema to the next. All the steps run inside one transaction."""

import json
from collections.abc import Callable

import sqlalchemy
from sqlalchemy import Connection, bindparam, case, select
from sqlalchemy.schema import CreateColumn

from ..pki.backdating import BACKDATE_DIVISOR, MAX_BACKDATE
from ..pki.identifiers import Identifier
from ..pki.serials import folded_serial
from ..wire import compact
from . import certificate_records, device_records
from .schema import attestations, audit_log, certificates, certified, devices, metadata, orders, validations
from .statements import pages


def _add_what_is_missing(connection: Connection) -> None:
    """Every table, column and index of the schema. A new column must allow null, or have a default."""
    present = sqlalchemy.inspect(connection)
    for table in metadata.sorted_tables:
        if not present.has_table(table.name):
            table.create(connection)
            continue
        known = {column["name"] for column in present.get_columns(table.name)}
        for column in table.columns:
            if column.name not in known:
                definition = CreateColumn(column).compile(connection)
                connection.exec_driver_sql(f"ALTER TABLE {table.name} ADD COLUMN {definition}")
        for index in table.indexes:
            index.create(connection, checkfirst=True)


def has_incomplete_rows(connection: Connection) -> bool:
    """A server of version 1 may have written on after a newer command migrated its database."""
    added = certificates.c.fingerprint, attestations.c.folded_serial, devices.c.standing
    return any(connection.execute(select(each).where(each.is_(None)).limit(1)).first() for each in added)


def complete_rows(connection: Connection) -> None:
    """Fill the columns that version 1 lacks."""
    certificate_records.complete(connection)
    device_records.complete(connection)
    row = attestations.c
    unfolded = select(row.identifier).where(row.folded_serial.is_(None)).limit(1000)
    folding = attestations.update().where(row.identifier == bindparam("name"))
    while names := connection.scalars(unfolded).all():
        values = [{"name": name, "folded_serial": folded_serial(Identifier.stored(name))} for name in names]
        connection.execute(folding, values)


def _carry_over_releases(connection: Connection) -> None:
    """Version 1 only deleted a released name's owner, so the audit log is what tells of it."""
    row = certificates.c
    share = (row.not_after - row.not_before) // BACKDATE_DIVISOR
    # A name's next holder usually enrolls at once, and its certificate starts before the release.
    issued = row.not_before + case((share < MAX_BACKDATE, share), else_=MAX_BACKDATE)
    releases = select(audit_log).where(audit_log.c.event == "released")
    for page in pages(connection, releases, [audit_log.c.id]):
        for entry in page:
            details = json.loads(entry.details)
            earlier = select(row.serial).where(row.serial == certified.c.serial, issued <= entry.time)
            if "identifier" in details:
                which = certified.c.identifier == details["identifier"]
                connection.execute(
                    certified.update().where(which, earlier.exists()).values(released=entry.time)
                )
            else:
                certificate_records.release_account(connection, details["account"], entry.time, entry.time)


def _delete_attestation_payloads(connection: Connection) -> None:
    connection.execute(validations.update().values(evidence=""))
    ended = select(orders.c.id, orders.c.document).where(
        orders.c.status.in_(("valid", "invalid")), orders.c.document.like("%device-attest-01%")
    )
    for page in pages(connection, ended, [orders.c.id]):
        for order in page:
            document = json.loads(order.document)
            for authorization in document["authorizations"]:
                authorization["evidence"] = ""
            connection.execute(orders.update().filter_by(id=order.id).values(document=compact(document)))


def _to_version_2(connection: Connection) -> None:
    _add_what_is_missing(connection)
    complete_rows(connection)
    _carry_over_releases(connection)
    device_records.carry_over(connection)
    _delete_attestation_payloads(connection)


# MIGRATIONS[n] turns version n + 1 into version n + 2. Append; never change what a released step does.
MIGRATIONS: list[Callable[[Connection], None]] = [_to_version_2]
