"""Ways of running SQL that the rest of the CA shares."""

import collections
import contextlib
import functools
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, Select, Table, exc, select, tuple_
from sqlalchemy.dialects import sqlite
from sqlalchemy.sql.dml import UpdateBase

from .schema import facts

PAGE_ROWS = 1000

_SQLITE = sqlite.dialect(paramstyle="named")


class Prepared:
    """A statement that every enrollment runs.

    SQLAlchemy spends longer on a statement than the database does, so it is compiled once and given to the
    driver. Values pass unconverted: use text, integers and bytes.
    """

    def __init__(self, statement: Select[Any] | UpdateBase) -> None:
        self._statement = statement
        self._compiled: dict[tuple[str, ...], tuple[str, dict[str, Any]]] = {}

    @functools.cached_property
    def _row(self) -> Any:
        return collections.namedtuple("Row", map(str, self._statement.exported_columns.keys()), rename=True)

    def _execute(self, connection: Connection, values: dict[str, Any]) -> Any:
        form = (connection.dialect.name, *values)
        if form not in self._compiled:
            dialect = _SQLITE if connection.dialect.name == "sqlite" else connection.dialect
            compiled = self._statement.compile(dialect=dialect, column_keys=list(values))
            self._compiled[form] = str(compiled), dict(compiled.params)
        text, constants = self._compiled[form]
        return execute_plain(connection, text, constants | values)

    def run(self, connection: Connection, **values: Any) -> int:
        """Returns how many rows it changed."""
        return int(self._execute(connection, values).rowcount)

    def first(self, connection: Connection, **values: Any) -> Any:
        """The row, or None, of a query that has at most one."""
        row = self._execute(connection, values).fetchone()
        return row and self._row._make(row)


def execute_plain(connection: Connection, text: str, values: dict[str, Any] | None = None) -> Any:
    """Returns the driver's cursor, and raises SQLAlchemy's errors."""
    driver: Any = connection.connection.dbapi_connection
    try:
        return driver.execute(text, values or ())
    except driver.Error as error:
        if getattr(driver, "closed", False):
            # Once SQLAlchemy has seen a lost connection itself, it replaces all of those in its pool.
            with contextlib.suppress(exc.DBAPIError):
                connection.exec_driver_sql("SELECT 1")
        raise exc.DBAPIError.instance(text, values, error, driver.Error, hide_parameters=True) from None


def insert_new(connection: Connection, table: Table, **values: Any) -> bool:
    """Insert a row unless its key is taken. Of several racing transactions, exactly one gets True."""
    return _insert(connection.dialect.name, table, ()).run(connection, **values) == 1


def upsert(connection: Connection, table: Table, **values: Any) -> None:
    """Insert a row, or set these columns in the row that has its key."""
    _insert(connection.dialect.name, table, tuple(values)).run(connection, **values)


@functools.cache
def _insert(dialect: str, table: Table, replacing: tuple[str, ...]) -> Prepared:
    # Importing PostgreSQL's dialect would cost each command on SQLite a tenth of its time.
    insert = importlib.import_module(f"sqlalchemy.dialects.{dialect}").insert(table)
    if not replacing:
        return Prepared(insert.on_conflict_do_nothing())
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
