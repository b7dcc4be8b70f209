"""The operator's list of TPMs: a CSV of identifier and endorsement key hash, as spreadsheets save it."""

import base64
import csv
import difflib
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from hsm.errors import BadInput
from hsm.userfiles.text import decode, read_bytes

from ..errors import UsageError
from ..pki.identifiers import DEVICE_TYPES, Identifier, parse_id

MAX_INVENTORY_BYTES = 256 << 20  # two million devices
MAX_IDENTIFIERS = 8  # of one device

_SEPARATORS = ",;\t|"
_SAMPLE_CHARACTERS = 1 << 16
_PADDING = " \t\n\xa0\u200b\u202f\ufeff"
_HASH_PREFIX = re.compile(r"(?i)(urn:ek:)?sha-?256:|0x(?=[0-9a-f]{64})")
_LIKE_DATA = re.compile(
    r"(?i)[0-9a-f:]{32}|[a-z0-9+/_-]{43}|([0-9a-f]{2} ){16}|(permanent.identifier|hardware.module):"
)
# The headings of each column, best first, without case, spaces or punctuation.
_IDENTIFIER_HEADINGS = ("identifier", "permanentidentifier", "serialnumber", "serial", "deviceid", "id")
_HASH_HEADINGS = ("eksha256", "ekhash", "endorsementkeyhash", "keyhash", "ekpubhash", "sha256", "hash")


class Inventory:
    def __init__(self, files: Iterable[Path]) -> None:
        self._by_key: dict[str, list[str]] = {}
        self._by_identifier: dict[str, str] = {}
        for file in files:
            # Notes in a legacy code page do no harm; an identifier in one is refused below.
            rows = _Rows(decode(read_bytes(file, MAX_INVENTORY_BYTES), "replace"))
            try:
                for identifier, key_hash in rows:
                    self._add(str(identifier), key_hash)
            except (ValueError, csv.Error, UsageError) as error:
                raise BadInput(f"{file}, line {rows.line}: {error}") from None

    def _add(self, identifier: str, key_hash: str) -> None:
        if self._by_identifier.setdefault(identifier, key_hash) != key_hash:
            raise ValueError(f"{identifier} is already listed with another key; keep one line")
        names = self._by_key.setdefault(key_hash, [])
        if identifier not in names:
            names.append(identifier)
        if len(names) > MAX_IDENTIFIERS:
            raise ValueError(f"this key has more than {MAX_IDENTIFIERS} identifiers")

    def __len__(self) -> int:
        return len(self._by_identifier)

    def __contains__(self, identifier: Identifier) -> bool:
        return str(identifier) in self._by_identifier

    def identifiers(self, key_hash: str) -> list[Identifier]:
        return [Identifier.stored(name) for name in self._by_key.get(key_hash, ())]

    def entries(self) -> dict[str, str]:
        return dict(self._by_identifier)


class _Rows:
    """The entries of one file; `line` is where the latest began."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.line = 1

    def __iter__(self) -> Iterator[tuple[Identifier, str]]:
        text = re.sub(r"(?m)^[ \t]*#.*", "", self._text)
        reader = csv.reader(io.StringIO(text), delimiter=_separator(text), skipinitialspace=True)
        columns, in_title = None, True
        for row in reader:
            cells = [_text(cell) for cell in row]
            if any(map(_holds_an_entry, row)):
                raise ValueError("a quotation mark is not closed")
            is_data = any(map(_LIKE_DATA.search, cells))
            if not is_data and (headings := _columns(cells)):
                columns, in_title = headings, False
            elif is_data or (any(cells) and not in_title):
                in_title = False
                yield _entry(cells, columns)
            self.line = reader.line_num + 1


def _holds_an_entry(cell: str) -> bool:
    return "\n" in cell and re.search("[0-9A-Fa-f]{64}", cell) is not None


def _separator(text: str) -> str:
    """The one that sets a key hash apart, in the first line that has one."""
    for line in text[:_SAMPLE_CHARACTERS].split("\n"):
        for separator in _SEPARATORS:
            cells = line.split(separator)
            if len(cells) > 1 and any(_key_hash(cell.strip(_PADDING + '"=')) for cell in cells):
                return separator
    return max(_SEPARATORS, key=text[:_SAMPLE_CHARACTERS].count)


def _text(cell: str) -> str:
    """Spreadsheets write ="0042" to keep leading zeros."""
    cell = cell.strip(_PADDING)
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _columns(cells: list[str]) -> tuple[int, int] | None:
    plain = [re.sub("[^a-z0-9]", "", cell.lower()) for cell in cells]
    identifier, key_hash = (
        next((plain.index(heading) for heading in headings if heading in plain), None)
        for headings in (_IDENTIFIER_HEADINGS, _HASH_HEADINGS)
    )
    return None if identifier is None or key_hash is None else (identifier, key_hash)


def _entry(cells: list[str], columns: tuple[int, int] | None) -> tuple[Identifier, str]:
    if columns:
        name, written = (cells[column] if column < len(cells) else "" for column in columns)
    else:
        filled = list(filter(None, cells))
        if len(filled) != 2:
            raise ValueError(
                "expected an identifier and a key hash.\n"
                "With more columns, head those two with: identifier,ek_sha256"
            )
        name, written = filled if _key_hash(filled[1]) or not _key_hash(filled[0]) else filled[::-1]
    key_hash = _key_hash(written)
    if key_hash is None:
        raise ValueError(f"{written[:80]!r} is not a SHA-256 hash, in hex or base64")
    return _identifier(name), key_hash


def _key_hash(cell: str) -> str | None:
    prefix = _HASH_PREFIX.match(cell)
    text = cell[prefix.end() :].strip() if prefix else cell
    if re.fullmatch("[0-9a-f]{64}", digits := re.sub("[: ]", "", text.lower())):
        return digits
    if re.fullmatch("[A-Za-z0-9+/_-]{43}=?", text) and not re.fullmatch("[0-9A-Fa-f]+", text):
        return base64.urlsafe_b64decode(text + "=").hex()
    return None


def _identifier(cell: str) -> Identifier:
    """A bare value is a permanent identifier, exactly as written."""
    kind, colon, value = cell.partition(":")
    kind = re.sub("[_ ]", "-", kind.strip().lower())
    if colon and kind not in DEVICE_TYPES:
        if kind in ("dns", "ip") or difflib.get_close_matches(kind, DEVICE_TYPES):
            raise ValueError(f"{kind!r} is not one of {' and '.join(DEVICE_TYPES)}")
        colon = ""
    kind, value = (kind, value) if colon else (DEVICE_TYPES[0], cell)
    if re.fullmatch(r"[0-9]([.,][0-9]+)?E\+[0-9]+", value, re.IGNORECASE):
        raise ValueError(f"a spreadsheet has rounded the serial number to {value}; format its column as text")
    if "\ufffd" in value:
        raise ValueError("this identifier is not UTF-8 or UTF-16 text; save the file as UTF-8")
    return parse_id(f"{kind}:{value}")
