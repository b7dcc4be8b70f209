"""The ids of the keys that a state folder has made in a token: one file each.

An id is entered before its key exists and struck out after the key is gone, so no power cut leaves a key that
nothing accounts for. A mark in the token could not do this: devices flashed from one image would share it.
The file is empty, unless the token gave the key an id of its own. Then it holds the token's name for the key.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

from pkcs11.types import Token

from ..errors import BadInput
from ..userfiles import durable
from .module import STATE_FOLDER, token_folder
from .uri import Uri, parse, to_bytes, to_text

_FOLDER = "made-v1"
_MARK = b"pke\x01"
_RANDOM_BYTES = 12


def new_id() -> bytes:
    return _MARK + os.urandom(_RANDOM_BYTES)


def is_ours(key_id: bytes | None) -> bool:
    """Whether the id is one from `new_id`, under any state folder."""
    return key_id is not None and key_id.startswith(_MARK) and len(key_id) == len(_MARK) + _RANDOM_BYTES


def label_of(key_id: bytes) -> str:
    """The label under which that key is made. It has 28 characters, since an ATECC608 takes 30."""
    return f"pke-{key_id.removeprefix(_MARK).hex()}"


def is_managed(name: Uri) -> bool:
    """Whether the name is that of a key made for an order, by its id or its label."""
    return is_ours(name.id) or re.fullmatch("pke-[0-9a-f]{24}", name.get("object") or "") is not None


class Ledger:
    def __init__(self, state: Path | None, token: Token) -> None:
        self._folder = state and token_folder(state, token) / _FOLDER

    def enter(self, key_id: bytes) -> None:
        if self._folder:
            durable.make_folder(self._folder)
            durable.write_new(self._folder / key_id.hex(), b"")
            durable.sync_folder(self._folder)

    def enter_alias(self, key_id: bytes, name: Uri) -> None:
        if self._folder:
            durable.write(self._folder / key_id.hex(), to_bytes(str(name)))

    def alias(self, key_id: bytes) -> Uri | None:
        """The token's own name for the key that was asked to have this id."""
        return _alias(self._folder / key_id.hex()) if self._folder else None

    def strike(self, key_id: bytes) -> None:
        if self._folder:
            (self._folder / key_id.hex()).unlink(missing_ok=True)

    def ids(self) -> set[bytes]:
        return {bytes.fromhex(file.name) for file in _files(self._folder, "")}


def entries_in_any_token(state: Path | None) -> dict[bytes, Uri | None]:
    """Each id, with its alias."""
    return {bytes.fromhex(file.name): _alias(file) for file in _files(state, f"{STATE_FOLDER}/*/{_FOLDER}/")}


def _files(folder: Path | None, below: str) -> list[Path]:
    return list(folder.glob(below + _MARK.hex() + "[0-9a-f]" * (2 * _RANDOM_BYTES))) if folder else []


def _alias(file: Path) -> Uri | None:
    with suppress(FileNotFoundError, BadInput):
        if text := to_text(file.read_bytes()):
            name = parse(text).only("id", "object")
            return name if name.attributes else None
    return None
