"""TOML settings, read by type. Every error names the file, the key and the cause."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from ..errors import BadInput
from .text import decode, read_bytes, read_text

_T = TypeVar("_T")
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
_UNIT_NAMES = "s|secs?|seconds?|m|mins?|minutes?|h|hours?|d|days?|w|weeks?|y|years?"


def parse_duration(text: str) -> int:
    """Seconds, from `90s`, `10m`, `12h`, `30 days`, `2w` or `10y`."""
    match = re.fullmatch(rf"([0-9]{{1,10}})\s*({_UNIT_NAMES})", text.strip().lower())
    if match is None:
        raise BadInput(f"{text!r} is not a duration; write a number and a unit, such as 10m, 12h, 30d or 10y")
    return int(match[1]) * _UNITS[match[2][0]]


def parse_address(text: str) -> tuple[str, int]:
    """`HOST:PORT` or `[IPv6]:PORT`; the host defaults to loopback."""
    host, _, port = text.strip().rpartition(":")
    if not re.fullmatch("[0-9]{1,5}", port) or int(port) > 65535 or (":" in host and host[0] != "["):
        raise BadInput(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:8443 or [::1]:8443")
    return host.strip("[]") or "127.0.0.1", int(port)


def suggestion(word: str, known: Iterable[str]) -> str:
    choices = sorted(known)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"Did you mean {close[0]}?" if close else f"The choices are: {', '.join(choices)}"


def _read_toml(file: Path) -> str:
    """The file's text. Only its comments may be in a code page, because nothing depends on how they read."""
    text = decode(read_bytes(file), "replace")
    with suppress(ValueError, RecursionError):
        if "\ufffd" not in text or "\ufffd" not in repr(tomllib.loads(text)):
            return text
    return read_text(file)


class Table:
    """One TOML table. Keys match in any letter case, with `-` or `_`; an unknown key is an error."""

    def __init__(self, file: Path, values: dict[str, Any], known: Iterable[str], prefix: str = "") -> None:
        self.file = file
        self._prefix = prefix
        self._values: dict[str, Any] = {}
        allowed = set(known)
        for written, value in values.items():
            key = written.strip().lower().replace("-", "_")
            if key not in allowed:
                raise self.error(written, f"is not a setting.\n{suggestion(key, allowed)}")
            if key in self._values:
                raise self.error(written, "is set twice")
            self._values[key] = value

    @classmethod
    def read(cls, file: Path, known: Iterable[str]) -> "Table":
        text = _read_toml(file)
        try:
            return cls(file, tomllib.loads(text), known)
        except ValueError as error:
            pasted = re.search("[\u2018\u2019\u201c\u201d\xa0\u200b]", text)
            hint = "\nIt holds curly quotes or special spaces; retype them as plain ones." if pasted else ""
            raise BadInput(f"{file} is not valid TOML: {error}{hint}") from None
        except RecursionError:
            raise BadInput(f"{file} is nested too deeply") from None

    def error(self, key: str, cause: str) -> BadInput:
        return BadInput(f"{self.file}: {self._prefix}{key} {cause}")

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def _get(self, key: str, kind: type[_T], wanted: str, default: _T | None) -> _T:
        value = self._values.get(key, default)
        if value is None:
            raise self.error(key, "is missing")
        if type(value) is not kind:
            raise self.error(key, f"must be {wanted}")
        return value

    def text(self, key: str, default: str | None = None) -> str:
        """Like every getter, this requires the key unless it is given a default."""
        value = self._get(key, str, "text in quotes", default)
        if "\0" in value:
            raise self.error(key, "holds a NUL character")
        return value.strip()

    def choice(self, key: str, choices: Iterable[str], default: str | None = None) -> str:
        value, allowed = self.text(key, default).lower(), list(choices)
        if value not in allowed:
            raise self.error(key, f"cannot be {value!r}.\n{suggestion(value, allowed)}")
        return value

    def flag(self, key: str, default: bool | None = None) -> bool:
        return self._get(key, bool, "true or false, without quotes", default)

    def integer(self, key: str, default: int | None = None, low: int = 0, high: int = 2**31 - 1) -> int:
        value = self._get(key, int, "a whole number, without quotes", default)
        if not low <= value <= high:
            raise self.error(key, f"must be from {low} to {high}")
        return value

    def texts(self, key: str, default: list[str] | None = None) -> list[str]:
        """A list of strings; a single string counts as a list of one."""
        if isinstance(self._values.get(key), str):
            return [self.text(key)]
        values = self._get(key, list, "a list of text in quotes", default)
        if not all(isinstance(value, str) for value in values):
            raise self.error(key, "must be a list of text in quotes")
        return [value.strip() for value in values]

    def path(self, key: str, default: str | None = None) -> Path:
        """A path, relative to the settings file."""
        text = self.text(key, default)
        if not text and key in self:
            raise self.error(key, "is empty.\nGive it a path, or remove the line")
        return self.file.parent / os.path.expanduser(text)

    def duration(self, key: str, default: str | None = None) -> int:
        text = self._get(key, str, 'a duration in quotes, such as "30d"', default)
        try:
            return parse_duration(text)
        except BadInput as error:
            raise self.error(key, f"is wrong: {error}") from None

    def address(self, key: str, default: str | None = None) -> tuple[str, int]:
        text = self.text(key, default)
        try:
            return parse_address(text)
        except BadInput as error:
            raise self.error(key, f"is wrong: {error}") from None

    def table(self, key: str, known: Iterable[str]) -> "Table":
        """A [section], empty if absent."""
        return Table(self.file, self._get(key, dict, "a [section]", {}), known, f"{self._prefix}{key}.")

    def tables(self, key: str, known: Iterable[str]) -> dict[str, "Table"]:
        """The [key.NAME] sections, by name."""
        sections: dict[str, Any] = self._get(key, dict, f"made of [{key}.NAME] sections", {})
        if not all(isinstance(section, dict) for section in sections.values()):
            raise self.error(key, f"must be made of [{key}.NAME] sections")
        allowed = list(known)
        return {
            name: Table(self.file, section, allowed, f"{self._prefix}{key}.{name}.")
            for name, section in sections.items()
        }
