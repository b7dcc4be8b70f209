"""The JSON files of the state directory: versioned, checksummed, and replaced in one step."""

import errno
import json
import zlib
from pathlib import Path
from typing import Any

from agent.core.acme.notes import Notes
from agent.core.errors import ConfigError, EnrollError
from hsm.userfiles import durable

FORMAT = 1

# What a read gives for a bad block or a corrupt file system. Linux's EUCLEAN has no name on other systems.
_BAD_MEDIA = (errno.EIO, errno.EBADMSG, errno.EISDIR, errno.ENOTDIR, 117)


class Damaged(EnrollError):
    """A stored file is not as it was written."""


def _checksum(values: object) -> int:
    return zlib.crc32(json.dumps(values, sort_keys=True).encode())


def encode(values: dict[str, Any]) -> bytes:
    return (
        json.dumps({"format": FORMAT, "crc32": _checksum(values), "values": values}, indent=1).encode()
        + b"\n"
    )


def read_bytes(path: Path) -> bytes | None:
    """None if there is no such file; empty, and so damaged, if the medium cannot give it back."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        if error.errno not in _BAD_MEDIA:
            raise
        return b""


def read(path: Path) -> dict[str, Any] | None:
    """None if there is no such file."""
    data = read_bytes(path)
    if data is None:
        return None
    try:
        document = json.loads(data)
        version, values = document["format"], document["values"]
        if version > FORMAT:
            raise ConfigError(f"{path} is in format {version}, from a later pkenroll.\nUpgrade pkenroll")
        if isinstance(values, dict) and document["crc32"] == _checksum(values):
            return values
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise Damaged(f"{path} is damaged")


class FileNotes(Notes):
    """Notes in a file. With `spare`, a second copy stands in if the first is damaged or gone.

    If no copy can be read the notes start empty, and `damage` says so.
    """

    def __init__(self, path: Path, spare: bool = False) -> None:
        super().__init__()
        self._paths = [path, path.with_suffix(".spare")] if spare else [path]
        self.damage: str | None = None
        for copy in self._paths:
            try:
                values = read(copy)
            except Damaged as error:
                self.damage = str(error)
                continue
            if values is not None:
                self.values, self.damage = values, None
                break

    def repair(self) -> "FileNotes":
        """Write again any copy that differs. The caller holds the state's lock."""
        if self.values and any(read_bytes(path) != encode(self.values) for path in self._paths):
            self.save()
        return self

    def save(self) -> None:
        for path in self._paths:
            if self.values:
                durable.make_folder(path.parent)
                durable.write(path, encode(self.values))
            else:
                path.unlink(missing_ok=True)
