"""Ways of running SQL that the rest of the CA shares."""

import collections
import functools
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, Table, exc, select, tuple_
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.sql.dml import UpdateBase

from .schema import facts

PAGE_ROWS = 1000

_SQLITE = sqlite.dialect(paramstyle="named")


class Prepared:
    """A statement that every enrollment runs.

    SQLAlchemy spends longer on a statement than SQLite does, so there it is compiled once and given to the
    driver. Values pass unconverted: use text, integers and bytes.
    """

    def __init__(self, statement: Select[Any] | UpdateBase) -> None:
        self._statement = statement
        self._compiled: dict[tuple[str, ...], tuple[str, dict[str, Any]]] = {}

    @functools.cached_property
    def _row(self) -> Any:
        return collections.namedtuple("Row", map(str, self._statement.exported_columns.keys()), rename=True)

    def _on_sqlite(self, connection: Connection, values: dict[str, Any]) -> sqlite3.Cursor:
        names = tuple(values)
        if names not in self._compiled:
            compiled = self._statement.compile(dialect=_SQLITE, column_keys=list(names))
            self._compiled[names] = str(compiled), dict(compiled.params)
        text, constants = self._compiled[names]
        return _to_driver(connection, text, constants | values)

    def run(self, connection: Connection, **values: Any) -> int:
        """Returns how many rows it changed."""
        if connection.dialect.name == "sqlite":
            return self._on_sqlite(connection, values).rowcount
        return connection.execute(self._statement, values).rowcount

    def first(self, connection: Connection, **values: Any) -> Any:
        """The row, or None, of a query that has at most one."""
        if connection.dialect.name == "sqlite":
            row = self._on_sqlite(connection, values).fetchone()
            return row and self._row._make(row)
        return connection.execute(self._statement, values).first()


def _to_driver(connection: Connection, text: str, values: dict[str, Any]) -> sqlite3.Cursor:
    driver: Any = connection.connection.dbapi_connection
    try:
        cursor: sqlite3.Cursor = driver.execute(text, values)
    except sqlite3.Error as error:
        raise exc.DBAPIError.instance(text, values, error, sqlite3.Error, hide_parameters=True) from None
    return cursor


def execute_plain(connection: Connection, text: str) -> None:
    if connection.dialect.name == "sqlite":
        _to_driver(connection, text, {})
    else:
        connection.exec_driver_sql(text)


def insert_new(connection: Connection, table: Table, **values: Any) -> bool:
    """Insert a row unless its key is taken. Of several racing transactions, exactly one gets True."""
    return _insert(connection.dialect.name, table, ()).run(connection, **values) == 1


def upsert(connection: Connection, table: Table, **values: Any) -> None:
    """Insert a row, or set these columns in the row that has its key."""
    _insert(connection.dialect.name, table, tuple(values)).run(connection, **values)


@functools.cache
def _insert(dialect: str, table: Table, replacing: tuple[str, ...]) -> Prepared:
    insert = postgresql.insert(table) if dialect == "postgresql" else sqlite.insert(table)
    if not replacing:
        return Prepared(insert.on_conflict_do_nothing().execution_options(preserve_rowcount=True))
    changes = {name: insert.excluded[name] for name in replacing if not table.c[name].primary_key}
    return Prepared(insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=changes))


def fact(connection: Connection, name: str, lock: bool = False) -> str | None:
    query = select(facts.c.value).where(facts.c.name == name)
    value: str | None = connection.scalar(query.with_for_update() if lock else query)
    return value


def set_fact(connection: Connection, name: str, value: str) -> None:
    upsert(connection, facts, name=name, value=value)


def pages(
    connection: Connection,
    query: Select[Any],
    key: Sequence[ColumnElement[Any]],
    descending: bool = False,
    limit: int | None = None,
    size: int = PAGE_ROWS,
) -> Iterator[Sequence[Row[Any]]]:
    """The rows in the order of `key`, which is unique, indexed and selected. No cursor stays open."""
    ordered = query.order_by(*(column.desc() if descending else column for column in key))
    page, left = ordered, limit
    while left != 0:
        size = min(left or size, size)
        rows = connection.execute(page.limit(size)).all()
        if rows:
            yield rows
        if len(rows) < size:
            return
        last = tuple_(*(rows[-1]._mapping[column] for column in key))
        page = ordered.where(tuple_(*key) < last if descending else tuple_(*key) > last)
        left = left and left - size
