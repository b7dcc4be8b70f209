"""Moving old certificates and audit entries out of the database, into an archive.

Revocations, blocks and the owners of names are never removed, nor is a device's newest certificate.
"""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from sqlalchemy import Connection, Row, Select, bindparam, select

from hsm.userfiles import durable
from hsm.userfiles.pem import to_pem

from ..context import Authority
from ..errors import AuthorityError, UsageError
from ..storage import audit, certificate_records
from ..storage.schema import audit_log, certificates, certified, devices
from ..storage.statements import pages
from ..wire import timestamp
from . import listing

# Requests wait while one batch is deleted.
BATCH = 200


class Pruned(NamedTuple):
    before: int
    certificates: int
    audit_entries: int


class _Archive:
    """JSON lines, in a file that is made when there is something to put in it."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        if path.exists():
            raise UsageError(f"{path} exists, and an archive is never overwritten.\nChoose a new file")
        self._path, self._stack = path, stack
        self._file: IO[bytes] | None = None

    def add(self, entries: Iterable[dict[str, Any]]) -> None:
        """They are on disk when this returns."""
        try:
            if self._file is None:
                descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
                self._file = self._stack.enter_context(os.fdopen(descriptor, "wb", buffering=0))
                durable.sync_folder(self._path.parent)
            rest = "".join(json.dumps(entry) + "\n" for entry in entries).encode()
            while rest:
                rest = rest[self._file.write(rest) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise AuthorityError(
                f"cannot write {self._path}: {error.strerror}.\n"
                "Only what it holds was removed. Keep it, and prune again with another --archive"
            ) from None


def prune(ca: Authority, age: int, archive: Path | None) -> Pruned:
    """Archive and remove what ended over `age` seconds ago. Without an archive, only count it."""
    with contextlib.ExitStack() as stack:
        target = archive and _Archive(archive, stack)
        reader = stack.enter_context(ca.database.reading())
        # A clock that has run ahead of the CA's last record would make live certificates look old.
        now = min(ca.now(), audit.last_time(reader) or 0)
        before, counts, revoked_issuers = now - age, [0, 0], ca.issuers.revoked()
        # A CRL lists a certificate for one more of its own lifetimes.
        for rows in _old_certificates(reader, min(before, now - ca.settings.crl_lifetime)):
            counts[0] += len(rows)
            if target:
                target.add(_archived(row, now, revoked_issuers) for row in rows)
                _delete_certificates(ca, rows)
        for rows in pages(
            reader, select(audit_log).where(audit_log.c.time < before), [audit_log.c.id], size=BATCH
        ):
            counts[1] += len(rows)
            if target:
                target.add({"record": "audit", **listing.audit_entry(row)} for row in rows)
                with ca.database.writing() as connection:
                    connection.execute(audit_log.delete().where(audit_log.c.id.in_([row.id for row in rows])))
    if target and any(counts):
        with ca.database.writing() as connection:
            # Dated `now`, so that pruning is no evidence for a wrong clock.
            audit.record(
                connection,
                now,
                "pruned",
                before=timestamp(before),
                certificates=counts[0],
                audit_entries=counts[1],
                archive=str(archive),
            )
    return Pruned(before, *counts)


def _old_certificates(connection: Connection, before: int) -> Iterator[Sequence[Row[Any]]]:
    row = certificates.c
    old: Select[Any] = certificate_records.ALL.where(row.not_before < before, row.not_after < before)
    for page in pages(connection, old, [row.not_before, row.serial], size=BATCH):
        names = sorted({name for each in page for name in json.loads(each.identifiers)})
        newest = select(devices.c.signing_serial, devices.c.kem_serial).where(devices.c.identifier.in_(names))
        kept = {serial for device in connection.execute(newest) for serial in device}
        if rows := [each for each in page if each.serial not in kept]:
            yield rows


def _archived(row: Row[Any], now: int, revoked_issuers: set[int]) -> dict[str, Any]:
    return {
        "record": "certificate",
        **listing.described(row, now, revoked_issuers),
        "pem": to_pem("CERTIFICATE", row.der).decode(),
    }


def _delete_certificates(ca: Authority, rows: Sequence[Row[Any]]) -> None:
    names = [{"name": name, "number": row.serial} for row in rows for name in json.loads(row.identifiers)]
    naming = certified.c.identifier == bindparam("name"), certified.c.serial == bindparam("number")
    with ca.database.writing() as connection:
        ca.database.lock_policy(connection)
        connection.execute(certified.delete().where(*naming), names)
        connection.execute(
            certificates.delete().where(certificates.c.serial.in_([row.serial for row in rows]))
        )
