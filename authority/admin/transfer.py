"""Copying the data: to another database, or into a backup."""

import contextlib
import fcntl
import json
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Connection, Table, func, select

from hsm.userfiles import durable
from hsm.userfiles.text import read_text

from .. import settings
from ..attestation import inventory_index
from ..context import Authority
from ..errors import AuthorityError, UsageError
from ..storage.database import Database
from ..storage.schema import metadata
from ..storage.statements import pages, set_fact
from .new_issuer import FROM_BACKUP
from .setup import filling

BATCH = 1000

_SETTING = re.compile(r"""(?im)^[ \t]*["']?database["']?[ \t]*=.*\n?""")


@contextlib.contextmanager
def _locked(folder: Path, mode: int, otherwise: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # Release 0.1.0 locks root.pem alone, but that file can be replaced.
        for path in filter(Path.exists, (folder, folder / "root.pem")):
            descriptor = os.open(path, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            try:
                fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UsageError(otherwise) from None
        yield


def serving(folder: Path) -> contextlib.AbstractContextManager[None]:
    return _locked(folder, fcntl.LOCK_SH, "the database is being moved; start the CA when that is done")


def move(ca: Authority, destination: str) -> dict[str, int]:
    """Copy every row to an empty database, switch the settings to it, and retire the old one."""
    file = ca.folder / settings.FILE
    text = f"database = {json.dumps(destination, ensure_ascii=False)}\n{_SETTING.sub('', read_text(file))}"
    with (
        _locked(ca.folder, fcntl.LOCK_EX, "the CA is running.\nStop it, on every machine, and try again"),
        contextlib.closing(Database(settings.database_location(destination, ca.folder))) as target,
    ):
        if destination == ca.settings.database or target.file == ca.database.file is not None:
            raise UsageError("the data is in that database already")
        counts = _copy(ca.database, target)
        durable.write(file, text.encode())
        # Two databases for one CA would each lack the other's certificates and revocations.
        with ca.database.writing() as connection:
            set_fact(connection, "moved", "yes")
    return counts


def _copy(source: Database, target: Database) -> dict[str, int]:
    """From one snapshot, in one transaction: a copy that fails leaves the target empty."""
    with source.snapshot() as reader, target.creating() as writer:
        return {table.name: _copy_table(table, reader, writer) for table in metadata.sorted_tables}


def _copy_table(table: Table, reader: Connection, writer: Connection) -> int:
    for page in pages(reader, select(table), list(table.primary_key), size=BATCH):
        writer.execute(table.insert(), [dict(row._mapping) for row in page])
    count = select(func.count()).select_from(table)
    copied = writer.execute(count).scalar_one()
    if copied != reader.execute(count).scalar_one():
        raise AuthorityError(f"the copy of the table {table.name} is incomplete; nothing was changed")
    return copied


def back_up(ca: Authority, destination: Path) -> None:
    """Write a folder that serves as it is: the keys and settings, with the data in SQLite."""
    if destination.resolve().is_relative_to(ca.folder.resolve()):
        raise UsageError(f"a backup cannot go inside {ca.folder}")
    names = ("authority.db", ca.database.file.name) if ca.database.file else ("authority.db",)
    files = (name + suffix for name in names for suffix in ("", "-wal", "-shm"))
    left_out = shutil.ignore_patterns("lost+found", f"{inventory_index.FILE}*", *files)
    with filling(destination):
        # The data first: every certificate in it then has its issuer among the keys.
        if ca.database.file:
            ca.database.copy_pages(destination / "authority.db")
        else:
            with contextlib.closing(Database(str(destination / "authority.db"))) as target:
                _copy(ca.database, target)
        shutil.copytree(ca.folder, destination, ignore=left_out, copy_function=_copy_file, dirs_exist_ok=True)
        text = _SETTING.sub("", read_text(ca.folder / settings.FILE))
        durable.write(destination / settings.FILE, text.encode())
        durable.write(destination / FROM_BACKUP, b"")
        for folder, _, _ in os.walk(destination):
            durable.sync_folder(Path(folder))


def _copy_file(source: str, destination: str) -> None:
    """In pieces, since an inventory can be large. A broken link is copied as it is."""
    if os.path.islink(source) and not os.path.exists(source):
        os.symlink(os.readlink(source), destination)
        return
    descriptor = os.open(destination, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "wb") as copy, open(source, "rb") as original:
        os.fchmod(descriptor, os.stat(source).st_mode & 0o777)
        shutil.copyfileobj(original, copy)
        copy.flush()
        os.fsync(descriptor)
