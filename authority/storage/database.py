"""Connections and transactions. A transaction that has returned is on disk."""

import contextlib
import hashlib
import os
import secrets
import sqlite3
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy import Connection, exc

from ..errors import AuthorityError, Unavailable, UsageError
from ..settings import DATABASE_FORMS
from . import audit, migrations, schema
from .schema import facts
from .statements import execute_plain, fact, set_fact

MAX_CONNECTIONS = 8
WAIT_SECONDS = 20
_SCHEMA_LOCK = 0x706B656E726F6C6C
_POLICY_LOCK = _SCHEMA_LOCK + 1
_PRAGMAS = ("journal_mode=WAL", "synchronous=FULL", "secure_delete=ON", "wal_autocheckpoint=4000")
GROUP_CACHE_KB = 16_000


@dataclass
class _Group:
    """Transactions that share one commit. `held` has the writer's lock from the first of them."""

    connection: Connection
    held: contextlib.ExitStack
    has_begun: bool = False
    events: list[audit.Event] = field(default_factory=list)


class _Thread(threading.local):
    group: _Group | None = None


class Database:
    def __init__(self, location: str) -> None:
        """`location` is a file or a postgresql:// URL. Call `create` or `upgrade` next."""
        self.is_shared = "://" in location
        self.file = None if self.is_shared else Path(location)
        self._engine = _postgresql(location) if self.is_shared else _sqlite(location)
        self._name = "the PostgreSQL database" if self.is_shared else location
        # SQLite makes a second writer sleep and poll; a lock hands over at once.
        self._writer = contextlib.nullcontext() if self.is_shared else threading.Lock()
        self._log_holds_secrets = True
        self._thread = _Thread()
        self._group_connection: Connection | None = None

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """A connection on which each statement stands alone."""
        with self._explaining():
            if group := self._thread.group:
                yield group.connection
            else:
                with self._engine.connect() as connection:
                    yield connection

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (exc.OperationalError, exc.InterfaceError, exc.TimeoutError) as error:
            raise Unavailable(f"cannot use {self._name}: {_cause(error)}") from None
        except exc.IntegrityError:
            raise
        except exc.DatabaseError as error:
            raise AuthorityError(f"{self._name} is damaged, or refuses the CA: {_cause(error)}") from None

    def writing(self) -> contextlib.AbstractContextManager[Connection]:
        """One transaction. On PostgreSQL it is READ COMMITTED: lock what a decision rests on."""
        group = self._thread.group
        return self._savepoint(group) if group else self._transaction()

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._writer, self.reading() as connection:
            events = audit.collect(connection)
            with self._committing(connection):
                yield connection
        audit.emit_all(events)

    @contextlib.contextmanager
    def _committing(self, connection: Connection) -> Iterator[None]:
        begin = "BEGIN ISOLATION LEVEL READ COMMITTED" if self.is_shared else "BEGIN IMMEDIATE"
        execute_plain(connection, begin)
        try:
            yield
            execute_plain(connection, "COMMIT")
        except BaseException:
            if not connection.invalidated:
                with contextlib.suppress(exc.DBAPIError):  # the failure may have ended the transaction
                    execute_plain(connection, "ROLLBACK")
            raise

    @contextlib.contextmanager
    def group_commit(self) -> Iterator[None]:
        """This thread's SQLite transactions share one sync, at the end. Tell nobody of them before then.

        Only one group may be open at a time. All use one connection, which so keeps its cache of pages.
        """
        with self._explaining(), contextlib.ExitStack() as held:
            if self._group_connection is None or self._group_connection.invalidated:
                self._group_connection = self._engine.connect()
                execute_plain(self._group_connection, f"PRAGMA cache_size=-{GROUP_CACHE_KB}")
            group = self._thread.group = _Group(self._group_connection, held)
            try:
                yield
            finally:
                self._thread.group = None
        audit.emit_all(group.events)

    @contextlib.contextmanager
    def _savepoint(self, group: _Group) -> Iterator[Connection]:
        with self.reading() as connection:
            if not group.has_begun:
                with contextlib.ExitStack() as beginning:
                    beginning.enter_context(self._writer)
                    beginning.enter_context(self._committing(connection))
                    group.held.push(beginning.pop_all())
                group.has_begun = True
            elif not getattr(connection.connection.dbapi_connection, "in_transaction", False):
                # A full disk makes SQLite roll back the whole group, whose commit then fails too.
                raise Unavailable(f"cannot use {self._name}: an earlier write failed")
            events = audit.collect(connection)
            execute_plain(connection, "SAVEPOINT member")
            try:
                yield connection
            except BaseException:
                if getattr(connection.connection.dbapi_connection, "in_transaction", False):
                    execute_plain(connection, "ROLLBACK TO member")
                    execute_plain(connection, "RELEASE member")
                raise
            execute_plain(connection, "RELEASE member")
            group.events += events

    @contextlib.contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """Reads that all see one moment, and hold up no writer."""
        with self.reading() as connection:
            connection.exec_driver_sql("BEGIN ISOLATION LEVEL REPEATABLE READ" if self.is_shared else "BEGIN")
            yield connection

    @contextlib.contextmanager
    def creating(self) -> Iterator[Connection]:
        """A transaction in which the tables have just been made."""
        if self.file and not self.file.exists():
            os.close(os.open(self.file, os.O_CREAT | os.O_WRONLY, 0o600))
        with self.writing() as connection:
            self._lock_schema(connection)
            if sqlalchemy.inspect(connection).has_table(facts.name):
                raise UsageError(f"{self._name} already holds a CA; give an empty database")
            for table in schema.metadata.sorted_tables:
                table.create(connection)
            yield connection

    def create(self) -> None:
        with self.creating() as connection:
            set_fact(connection, "schema_version", str(len(migrations.MIGRATIONS) + 1))
            set_fact(connection, "nonce_key", secrets.token_hex(32))
            set_fact(connection, "crl_number", "0")

    def upgrade(self) -> None:
        """Bring the schema up to date, all at once or not at all."""
        if self.file and not self.file.exists():
            raise self._missing()
        with self.reading() as connection:
            is_newest = self._version(connection) > len(migrations.MIGRATIONS)
            if is_newest and not migrations.has_incomplete_rows(connection):
                return
        with self.writing() as connection:
            self._lock_schema(connection)
            version = self._version(connection)
            for reached, migrate in enumerate(migrations.MIGRATIONS[version - 1 :], version + 1):
                migrate(connection)
                set_fact(connection, "schema_version", str(reached))
            migrations.complete_rows(connection)

    def _version(self, connection: Connection) -> int:
        has_tables = sqlalchemy.inspect(connection).has_table(facts.name)
        version = int(fact(connection, "schema_version") or 0) if has_tables else 0
        newest = len(migrations.MIGRATIONS) + 1
        if not version:
            raise self._missing()
        if version > newest:
            raise UsageError(
                f"{self._name} has schema version {version}, and this release knows {newest}.\n"
                "Run the newer release, or restore a backup from before it"
            )
        if fact(connection, "moved"):
            raise UsageError(f"the data has been moved out of {self._name}.\nSet `database` to its new place")
        return version

    def _missing(self) -> UsageError:
        return UsageError(f"{self._name} is missing or empty.\nRestore it from a backup, or check `database`")

    def _lock_schema(self, connection: Connection) -> None:
        if self.is_shared:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_SCHEMA_LOCK})")

    def lock_policy(self, connection: Connection, to_change: bool = False) -> None:
        """Issuances run side by side, but none straddles a change to who may be issued.

        Take this before any other lock, so that no two transactions wait for each other.
        """
        if self.is_shared:
            kind = "" if to_change else "_shared"
            execute_plain(connection, f"SELECT pg_advisory_xact_lock{kind}({_POLICY_LOCK})")

    def lock_names(self, connection: Connection, names: Iterable[str]) -> None:
        """Issuances for one name take turns, so that each sees who holds it."""
        if self.is_shared:
            digests = (hashlib.sha256(name.encode()).digest() for name in names)
            keys = sorted({int.from_bytes(digest[:7]) for digest in digests})
            execute_plain(connection, "SELECT " + ", ".join(f"pg_advisory_xact_lock({key})" for key in keys))

    def secret_deleted(self) -> None:
        self._log_holds_secrets = True

    def scrub(self) -> None:
        """secure_delete clears SQLite's pages, but their old versions stay in its log until this."""
        if self.file and self._log_holds_secrets:
            with self._writer, self.reading() as connection:
                # Do not hold up every writer behind another process's long read; try again next time.
                connection.exec_driver_sql("PRAGMA busy_timeout=50")
                try:
                    busy = connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").one()[0]
                finally:
                    connection.exec_driver_sql(f"PRAGMA busy_timeout={WAIT_SECONDS * 1000}")
                self._log_holds_secrets = bool(busy)

    def copy_pages(self, file: Path) -> None:
        """A snapshot of a SQLite database, in a new file. It holds up no writer."""
        os.close(os.open(file, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        try:
            with self.reading() as connection, contextlib.closing(sqlite3.connect(file)) as target:
                driver: Any = connection.connection.dbapi_connection
                driver.backup(target)
        except sqlite3.Error as error:
            raise AuthorityError(f"cannot copy {self._name} to {file}: {error}") from None

    def close(self) -> None:
        if self._group_connection:
            self._group_connection.close()
        self._engine.dispose()


def _cause(error: exc.SQLAlchemyError) -> str:
    return str(getattr(error, "orig", error)).partition("\n")[0]


def _engine(url: sqlalchemy.URL, **connect_args: Any) -> sqlalchemy.Engine:
    # The drivers begin no transaction of their own, so that a read costs one round trip and DDL is atomic.
    return sqlalchemy.create_engine(
        url,
        isolation_level="AUTOCOMMIT",
        connect_args=connect_args,
        hide_parameters=True,
        pool_size=MAX_CONNECTIONS,
        max_overflow=0,
        pool_timeout=WAIT_SECONDS,
        pool_use_lifo=True,
    )


def _sqlite(file: str) -> sqlalchemy.Engine:
    engine = _engine(sqlalchemy.URL.create("sqlite", database=file), timeout=WAIT_SECONDS)

    @sqlalchemy.event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        for pragma in _PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgresql(location: str) -> sqlalchemy.Engine:
    try:
        url = sqlalchemy.make_url(location)
        if url.get_backend_name() not in ("postgresql", "postgres"):
            raise ValueError
    except (ValueError, exc.ArgumentError):
        raise UsageError(DATABASE_FORMS) from None
    if "@" in f"{url.host}{url.database}":  # the rest of a password, which the driver's errors would show
        raise UsageError("the database's URL has a second @.\nIn a password, write it as %40")
    # A replica that dies with its machine must not keep its row locks.
    options = f"-c idle_in_transaction_session_timeout=60s -c lock_timeout={WAIT_SECONDS}s"
    own = url.query.get("options", "")
    return _engine(
        url.set(drivername="postgresql+psycopg"),
        connect_timeout=WAIT_SECONDS,
        keepalives_idle=WAIT_SECONDS,
        tcp_user_timeout=3000 * WAIT_SECONDS,
        options=rf"{options} {own} -c default_transaction_isolation=read\ committed",
    )
