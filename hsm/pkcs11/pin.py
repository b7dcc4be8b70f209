"""Where a PIN comes from, and the memory that keeps a rejected one from locking the token."""

import hashlib
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from pkcs11 import exceptions
from pkcs11.constants import TokenFlag
from pkcs11.types import Token

from ..errors import BadInput
from ..userfiles import durable
from ..userfiles.text import read_value
from .module import token_folder
from .uri import Uri, pin_source, to_bytes

MAX_PIN_CHARACTERS = 256
MAX_REMEMBERED = 8

# A PIN is short enough to be found from any full hash, however slow, and a rejected PIN is often one slip
# from the right one. So only this much of a hash is kept: a thousand six-digit PINs share each tag. It has no
# salt, so the tags from a whole fleet say no more than one. The price is that one corrected PIN in a thousand
# is taken for the rejected one; the error names the file to delete.
TAG_BITS = 10

_REJECTIONS = (exceptions.PinIncorrect, exceptions.PinInvalid, exceptions.PinLenRange)
_UNLOCK = "Have the token's security officer set the user PIN."
_REFUSALS = {
    exceptions.PinLocked: f"is locked.\n{_UNLOCK}",
    exceptions.PinExpired: "has expired.\nChange it with the token's own tool.",
    exceptions.UserPinNotInitialized: f"has not been set.\n{_UNLOCK}",
}
_STOP_FLAGS = {
    TokenFlag.USER_PIN_LOCKED: _REFUSALS[exceptions.PinLocked],
    TokenFlag.USER_PIN_FINAL_TRY: "has one try left, so none was sent.\nLog in once with another tool.",
}

_T = TypeVar("_T")
_log = logging.getLogger(__name__)

# What this process saw rejected, for back ends with another state folder or none.
# (token, tag): the file that also says so, if one could be written
_rejected_here: dict[tuple[str, int], Path | None] = {}


class Pin:
    def __init__(self, uri: Uri, state: Path | None) -> None:
        source = uri.get("pin-source")
        self._kind, self._where = pin_source(source) if source else ("", "pin-value")
        self._value = uri.pin
        self._state = state

    def read(self) -> str | None:
        """Read afresh each time, so that a running service sees a corrected file."""
        pin = self._value
        if self._kind == "file":
            pin = read_value(Path(self._where))
        elif self._kind == "env":
            pin = os.environ.get(self._where, "").strip()
            if not pin:
                raise BadInput("the environment variable that pin-source names is not set, or is empty")
        if pin is not None and (len(pin) > MAX_PIN_CHARACTERS or not pin.isprintable()):
            raise BadInput(
                f"{self._where} does not hold a PIN: up to {MAX_PIN_CHARACTERS} printable characters"
            )
        return pin

    def present(self, token: Token, pin: str, send: Callable[[], _T]) -> _T:
        """Call `send`, which gives the token this PIN, unless that could bring it closer to locking."""
        memory = _Memory(self._state, token)
        memory.refuse_if_rejected(pin, self._where)
        for flag, reason in _STOP_FLAGS.items():
            if token.flags & flag:
                raise BadInput(f"the PIN of token {token.label!r} {reason}")
        try:
            result = send()
        except _REJECTIONS:
            memory.add(pin, self._where)
            raise BadInput(
                f"token {token.label!r} rejected the PIN from {self._where}.\n"
                "Correct it. This PIN will not be sent again, so that the token does not lock."
            ) from None
        except tuple(_REFUSALS) as error:
            raise BadInput(f"the PIN of token {token.label!r} {_REFUSALS[type(error)]}") from None
        memory.forget(self._where)
        return result


class _Memory:
    """The tags of the PINs that one token rejected, each kept until its source gives a good one."""

    def __init__(self, state: Path | None, token: Token) -> None:
        self._label = token.label
        self._token = str(token_folder(Path(), token))
        self._file = state and token_folder(state, token) / "rejected-pins.json"
        self._entries = self._load()

    def refuse_if_rejected(self, pin: str, source: str) -> None:
        tag = _tag(pin)
        file = _rejected_here.get((self._token, tag))
        if any(tag == known for _, known in self._entries):
            file = self._file
        elif (self._token, tag) not in _rejected_here or (file and not file.exists()):
            return
        raise BadInput(
            f"token {self._label!r} has already rejected the PIN from {source}, so it was not sent again.\n"
            f"Correct it or, if it is right now, {f'delete {file}' if file else 'restart this program'}"
        )

    def add(self, pin: str, source: str) -> None:
        saved = self._save([*self._entries, (source, _tag(pin))][-MAX_REMEMBERED:])
        _rejected_here[self._token, _tag(pin)] = self._file if saved else None

    def forget(self, source: str) -> None:
        others = [entry for entry in self._entries if entry[0] != source]
        if others != self._entries:
            self._save(others)

    def _load(self) -> list[tuple[str, int]]:
        if self._file is None or not self._file.exists():
            return []
        try:
            return [
                (str(source), int(tag)) for source, tag in json.loads(self._file.read_bytes())["rejected"]
            ]
        except (ValueError, TypeError, KeyError):
            _log.warning("%s is damaged, so a PIN that was rejected may be sent once more", self._file)
            return []

    def _save(self, entries: list[tuple[str, int]]) -> bool:
        if self._file is None:
            return False
        try:
            if entries:
                durable.make_folder(self._file.parent)
                durable.write(self._file, json.dumps({"version": 1, "rejected": entries}).encode())
            else:
                self._file.unlink(missing_ok=True)
        except OSError as error:
            _log.warning("cannot record which PIN was rejected in %s: %s", self._file, error.strerror)
            return False
        return True


def _tag(pin: str) -> int:
    digest = hashlib.sha256(b"pkenroll rejected PIN v1\0" + to_bytes(pin)).digest()
    return int.from_bytes(digest) % (1 << TAG_BITS)
