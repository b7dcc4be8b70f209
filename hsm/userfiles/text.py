"""Text files as people save them: any byte-order mark, UTF-16, any line ending."""

import codecs
from pathlib import Path

from ..errors import BadInput

MAX_FILE_BYTES = 4 << 20

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise BadInput(f"{path} is larger than {limit} bytes; is it the right file?")
    return data


def encoding_of(data: bytes) -> str:
    """The start of a file is enough, if its length is even."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        # UTF-16 without a mark shows in its first, ASCII, character.
        wide = len(data) % 2 == 0 and data[:2].count(0) == 1
        encoding = "utf-8" if not wide else "utf-16-le" if data[0] else "utf-16-be"
    return encoding


def decode(data: bytes, errors: str = "strict") -> str:
    """Text with `\\n` line endings and no byte-order mark."""
    text = data.decode(encoding_of(data), errors).lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    data = read_bytes(path, limit)
    try:
        return decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{path}, line {line}: this is not UTF-8 or UTF-16 text; save it as UTF-8") from None


def read_value(path: Path) -> str:
    """The one line of a PIN, secret or serial-number file, without the space around it."""
    # The device tree ends its strings with a NUL.
    value = read_text(path).strip().strip("\0\u200b").strip()
    if not value:
        raise BadInput(f"{path} is empty")
    if "\n" in value:
        raise BadInput(f"{path} has several lines; it must hold one value")
    return value
