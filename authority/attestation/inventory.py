"""The inventory as a SQLite index, so that a million devices are looked up and not held in memory."""

import sqlite3
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hsm.errors import BadInput

from ..pki.identifiers import Identifier
from ..pki.serials import folded_serial
from . import inventory_csv

MAX_IDENTIFIERS = 8  # of one device

_PAGE_ROWS = 1000
_REPEATED = "identifier IN (SELECT identifier FROM lines GROUP BY identifier HAVING count(*) > 1)"
_FIRST = "(SELECT {} FROM lines AS first WHERE first.identifier = lines.identifier ORDER BY rowid LIMIT 1)"


def fill(index: sqlite3.Connection, files: Sequence[Path]) -> None:
    """Raises BadInput, with the place, for a mistake in a file."""

    def mistake(number: int, line: int, reason: str) -> BadInput:
        return BadInput(f"{files[number]}, line {line}: {reason}")

    index.execute("CREATE TABLE lines (identifier, key_hash, folded_serial, file, line)")
    rows = (
        (str(identifier), bytes.fromhex(key_hash), folded_serial(identifier), number, line)
        for number, file in enumerate(files)
        for identifier, key_hash, line in inventory_csv.entries(file)
    )
    index.executemany("INSERT INTO lines VALUES (?, ?, ?, ?, ?)", rows)
    for column in ("identifier", "key_hash", "folded_serial"):
        index.execute(f"CREATE INDEX by_{column} ON lines ({column})")
    clashing = f"{_REPEATED} AND key_hash != {_FIRST.format('key_hash')} ORDER BY rowid LIMIT 1"
    for number, line, name in index.execute(f"SELECT file, line, identifier FROM lines WHERE {clashing}"):
        raise mistake(number, line, f"{name} is already listed with another key; keep one line")
    index.execute(f"DELETE FROM lines WHERE {_REPEATED} AND rowid != {_FIRST.format('rowid')}")
    crowded = "SELECT key_hash FROM lines GROUP BY key_hash HAVING count(*) > :most LIMIT 1"
    surplus = f"SELECT file, line FROM lines WHERE key_hash = ({crowded}) ORDER BY rowid LIMIT 1 OFFSET :most"
    if place := index.execute(surplus, {"most": MAX_IDENTIFIERS}).fetchone():
        raise mistake(place[0], place[1], f"this key has more than {MAX_IDENTIFIERS} identifiers")
    index.commit()


class Inventory:
    def __init__(self, source: Iterable[Path] | sqlite3.Connection) -> None:
        """From files, which are then indexed in memory; or from an index that `fill` has made."""
        self._lock = threading.Lock()
        if isinstance(source, sqlite3.Connection):
            self._index = source
        else:
            self._index = sqlite3.connect(":memory:", check_same_thread=False)
            fill(self._index, list(source))
        weakref.finalize(self, self._index.close)

    def _rows(self, condition: str, *values: object) -> list[Any]:
        with self._lock:
            query = f"SELECT identifier, key_hash, rowid FROM lines WHERE {condition}"
            return self._index.execute(query, values).fetchall()

    def __bool__(self) -> bool:
        return bool(self._rows("1 LIMIT 1"))

    def __contains__(self, identifier: Identifier) -> bool:
        return bool(self._rows("identifier = ?", str(identifier)))

    def has_look_alike(self, identifier: Identifier) -> bool:
        return bool(self._rows("folded_serial = ? LIMIT 1", folded_serial(identifier)))

    def identifiers(self, key_hash: str) -> list[Identifier]:
        rows = self._rows("key_hash = ? ORDER BY rowid", bytes.fromhex(key_hash))
        return [Identifier.stored(row[0]) for row in rows]

    def entries(self) -> Iterator[tuple[str, str]]:
        """Each identifier with its key hash, in the order of the files."""
        last = 0
        while rows := self._rows("rowid > ? ORDER BY rowid LIMIT ?", last, _PAGE_ROWS):
            yield from ((name, key_hash.hex()) for name, key_hash, _ in rows)
            last = rows[-1][2]
