"""A text file of any length, a line at a time, in whatever form it was saved."""

from collections.abc import Iterator
from pathlib import Path

from hsm.errors import BadInput
from hsm.userfiles.text import encoding_of

MAX_LINE_CHARACTERS = 1 << 20


def read_lines(path: Path) -> Iterator[str]:
    """Without their line ends. Bytes that are not text come as U+FFFD."""
    try:
        with path.open(encoding="utf-8", errors="replace", newline="") as text:
            text.reconfigure(encoding=encoding_of(text.buffer.peek(4)[:4]), errors="replace")  # type: ignore[attr-defined]
            follows_bare_return = False
            while line := text.readline(MAX_LINE_CHARACTERS):
                if len(line) == MAX_LINE_CHARACTERS:
                    raise BadInput(
                        f"{path} has a line of over {MAX_LINE_CHARACTERS} characters; is it the right file?"
                    )
                if not (follows_bare_return and line == "\r\n"):  # CR CR LF is one line end
                    yield line.lstrip("\ufeff").rstrip("\r\n\x1a")
                follows_bare_return = line.endswith("\r")
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}") from None
