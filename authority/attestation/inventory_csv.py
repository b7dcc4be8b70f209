"""The operator's list of TPMs: a CSV of identifier and endorsement key hash, as spreadsheets save it."""

import base64
import csv
import difflib
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from hsm.errors import BadInput
from hsm.userfiles.text import encoding_of

from ..errors import UsageError
from ..pki.identifiers import DEVICE_TYPES, Identifier, parse_id
from ..storage.text_files import read_lines

MAX_INVENTORY_BYTES = 4 << 30

_SEPARATORS = ",;\t|"
_SAMPLE_CHARACTERS = 1 << 16
_SEARCH_BYTES = 1 << 20
_PLAIN_SERIAL = re.compile(r"(?:permanent-identifier:)?([A-Za-z0-9][A-Za-z0-9._-]{0,39})")
_PLAIN_HASH = re.compile("[0-9a-f]{64}")
_PADDING = " \t\n\xa0\u200b\u202f\ufeff"
_HASH_PREFIX = re.compile(r"(?i)(urn:ek:)?sha-?256:|0x(?=[0-9a-f]{64})")
_LIKE_DATA = re.compile(
    r"(?i)[0-9a-f:]{32}|[a-z0-9+/_-]{43}|([0-9a-f]{2} ){16}|(permanent.identifier|hardware.module):"
)
# The headings of each column, best first, without case, spaces or punctuation.
_IDENTIFIER_HEADINGS = ("identifier", "permanentidentifier", "serialnumber", "serial", "deviceid", "id")
_HASH_HEADINGS = ("eksha256", "ekhash", "endorsementkeyhash", "keyhash", "ekpubhash", "sha256", "hash")


def size(file: Path) -> int:
    try:
        return file.stat().st_size
    except OSError as error:
        raise BadInput(f"cannot read {file}: {error.strerror}") from None


def entries(file: Path) -> Iterator[tuple[Identifier, str, int]]:
    """Each identifier with its key hash and its line. Raises BadInput, with the place, for a mistake."""
    if size(file) > MAX_INVENTORY_BYTES:
        raise BadInput(f"{file} is larger than {MAX_INVENTORY_BYTES} bytes; is it the right file?")
    rows = _Rows("\n" if line.lstrip(" \t").startswith("#") else line + "\n" for line in read_lines(file))
    try:
        for identifier, key_hash in rows:
            yield identifier, key_hash, rows.line
    except (ValueError, csv.Error, UsageError) as error:
        raise BadInput(f"{file}, line {rows.line}: {error}") from None


def mentions(files: Iterable[Path], serial: str) -> bool:
    """False only if no line of these files can hold this serial number."""
    text = max(serial.split('"'), key=len)  # a CSV doubles a quotation mark
    try:
        for file in files:
            with file.open("rb") as stream:
                is_wide = encoding_of(stream.peek(4)[:4]) != "utf-8"
                # In UTF-16 and UTF-32, ASCII is the same once its zero bytes are gone.
                wanted = (max(re.split("[^ -~]", text), key=len) if is_wide else text).encode()
                window = b""
                while block := stream.read(_SEARCH_BYTES):
                    window = window[-len(wanted) :] + (block.replace(b"\0", b"") if is_wide else block)
                    if wanted in window:
                        return True
    except OSError:
        return True
    return False


class _Rows:
    """The entries of one file; `line` is where the latest began."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self.line = 1

    def __iter__(self) -> Iterator[tuple[Identifier, str]]:
        sample, length = [], 0
        while length < _SAMPLE_CHARACTERS and (line := next(self._lines, "")):
            sample.append(line)
            length += len(line)
        lines = itertools.chain(sample, self._lines)
        reader = csv.reader(lines, delimiter=_separator("".join(sample)), skipinitialspace=True)
        columns, in_title = None, True
        for row in reader:
            if columns in (None, (0, 1)) and (plain := _plain_entry(row)):
                in_title = False
                yield plain
            else:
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


def _plain_entry(row: list[str]) -> tuple[Identifier, str] | None:
    """A short cut for the lines that a program writes, which is how large inventories come about."""
    serial = len(row) == 2 and _PLAIN_HASH.fullmatch(row[1]) and _PLAIN_SERIAL.fullmatch(row[0])
    return (Identifier(DEVICE_TYPES[0], serial[1]), row[1]) if serial else None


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
