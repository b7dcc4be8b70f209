"""The ids of the keys that a state folder has made in a token: one empty file each.

An id is entered before its key exists and struck out after the key is gone, so no power cut leaves a key that
nothing accounts for. A mark in the token could not do this: devices flashed from one image would share it.
"""

import os
from pathlib import Path

from pkcs11.types import Token

from ..userfiles import durable
from .module import STATE_FOLDER, token_folder

_FOLDER = "made-v1"
_MARK = b"pke\x01"
_RANDOM_BYTES = 12


def new_id() -> bytes:
    return _MARK + os.urandom(_RANDOM_BYTES)


def is_ours(key_id: bytes | None) -> bool:
    """Whether the id is one from `new_id`, under any state folder."""
    return key_id is not None and key_id.startswith(_MARK) and len(key_id) == len(_MARK) + _RANDOM_BYTES


class Ledger:
    def __init__(self, state: Path | None, token: Token) -> None:
        self._folder = state and token_folder(state, token) / _FOLDER

    def enter(self, key_id: bytes) -> None:
        if self._folder:
            durable.make_folder(self._folder)
            durable.write_new(self._folder / key_id.hex(), b"")
            durable.sync_folder(self._folder)

    def strike(self, key_id: bytes) -> None:
        if self._folder:
            (self._folder / key_id.hex()).unlink(missing_ok=True)

    def ids(self) -> set[bytes]:
        return _ids(self._folder, "")


def ids_in_any_token(state: Path | None) -> set[bytes]:
    return _ids(state, f"{STATE_FOLDER}/*/{_FOLDER}/")


def _ids(folder: Path | None, below: str) -> set[bytes]:
    pattern = below + _MARK.hex() + "[0-9a-f]" * (2 * _RANDOM_BYTES)
    return {bytes.fromhex(file.name) for file in folder.glob(pattern)} if folder else set()
