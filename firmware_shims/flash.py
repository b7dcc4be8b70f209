"""Records that survive a power cut on littlefs and on FAT.

A record has slots, each a file. A write goes to a slot that does not hold the newest sound copy, and a read
takes the newest sound copy. Nothing is renamed, because on FAT that is not atomic.

FAT rewrites a file's directory sector on every change, and its allocation table when a file grows. Flash
erases a sector before it writes it, so a cut there would take other files too. Each slot therefore has a
folder to itself, is given its size in advance, and is overwritten in place. littlefs would copy all that
an overwrite leaves, erasing a block for each 4 KB, so there a slot is written afresh.

A slot holds "PKE", a byte of version, the generation, the length of the body, the body, and the SHA-256 of
all that. The body is parts, each after its length. Numbers are four bytes, big-endian. Later versions keep
this envelope, so that their records can be told from damage.
"""

import os
from hashlib import sha256

MAX_RECORD = 65536  # bytes of a body

_MAGIC = b"PKE"
_VERSION = 1
_HEADER = 12
_STEP = 256
_BLANK = 0
_DAMAGED = -1
_PLAIN_FILE = 0x8000
_ENOENT = 2
_EIO = 5
_ENOSPC = 28


class RecordError(Exception):
    exit_status = 1


def _number(data: bytes) -> int:
    return int.from_bytes(data, "big")


def make_folder(path: str) -> None:
    try:
        os.stat(path)
    except OSError:
        os.mkdir(path)


def _is_on_littlefs(path: str) -> bool:
    """It has no permission bits, unlike a host's file system, and it heeds letter case, unlike FAT."""
    mode = 0
    try:
        mode = os.stat(path)[0]
        os.stat(path[:-4] + "DATA")
    except OSError:
        return mode == _PLAIN_FILE
    return False


def _generation(path: str) -> int:
    """Checks a slot in small steps: running out of memory must never make a sound copy look damaged."""
    try:
        with open(path, "rb") as file:
            header = file.read(_HEADER)
            if not any(header):
                return _BLANK
            digest, left = sha256(header), _number(header[8:])
            if header[:3] != _MAGIC or left > MAX_RECORD:
                return _DAMAGED
            for done in range(0, left, _STEP):
                digest.update(file.read(min(_STEP, left - done)))
            if file.read(32) != digest.digest():
                return _DAMAGED
    except OSError as error:
        return _BLANK if error.args[0] == _ENOENT else _DAMAGED
    if header[3] != _VERSION:
        raise RecordError(path + " was written by a later release.\nFlash that release again.")
    return _number(header[4:8])


class Record:
    """A list of byte strings in `path`0/data, `path`1/data and so on. It keeps nothing in memory."""

    def __init__(self, path: str, slots: int = 2) -> None:
        self._slots = [path + str(slot) + "/data" for slot in range(slots)]

    def reserve(self, size: int) -> None:
        """Make the slots, and lengthen each to about `size` bytes. What they hold stays."""
        for path in self._slots:
            make_folder(path[:-5])
            with open(path, "ab") as file:
                for _ in range(os.stat(path)[6], size, _STEP):
                    file.write(bytes(_STEP))

    def is_damaged(self) -> bool:
        return self._survey()[0][0] == _DAMAGED

    def read(self, age: int = 0, count: int = MAX_RECORD) -> "list[bytes]":
        """Up to `count` parts of the newest sound copy, or with `age` 1 of the one before. Empty if none."""
        generation, path = self._survey()[-1 - age]
        parts: "list[bytes]" = []
        if generation > _BLANK:
            with open(path, "rb") as file:
                left = _number(file.read(_HEADER)[8:])
                while left > 0 and len(parts) < count:
                    parts.append(file.read(_number(file.read(4))))
                    left -= 4 + len(parts[-1])
        return parts

    def write(self, parts: "list[bytes]") -> None:
        size = sum(4 + len(part) for part in parts)
        if size > MAX_RECORD:
            raise RecordError(f"a board stores at most {MAX_RECORD} bytes in one record, not {size}")
        survey = self._survey()
        path, generation = survey[0][1], max(survey[-1][0], _BLANK) + 1
        pieces = [_MAGIC + bytes((_VERSION,)) + generation.to_bytes(4, "big") + size.to_bytes(4, "big")]
        for part in parts:
            pieces += [len(part).to_bytes(4, "big"), part]
        # An earlier cut may have erased the file's directory entry, or left half of it. FAT clears such a
        # half on the first try to create the file, and fails while doing so.
        for mode in ("wb" if _is_on_littlefs(path) else "r+b", "wb", "wb"):
            try:
                make_folder(path[:-5])
                _fill(path, mode, pieces)
                break
            except OSError as error:
                if error.args[0] == _ENOSPC:
                    raise
        if _generation(path) != generation:
            raise OSError(_EIO)

    def _survey(self) -> "list[tuple[int, str]]":
        """Damaged slots first, then blank ones, then from oldest to newest."""
        return sorted((_generation(path), path) for path in self._slots)


def _fill(path: str, mode: str, pieces: "list[bytes]") -> None:
    digest = sha256()
    with open(path, mode) as file:
        for piece in pieces:
            digest.update(piece)
            file.write(piece)
        file.write(digest.digest())
        file.flush()  # on the unix port, only this syncs
