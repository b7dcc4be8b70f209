"""A PKCS#11 module and its tokens.

Initialisation and login belong to the process, not to a caller, so every back end shares one `Module` per
library and one session per token. The library is initialised without locking of its own: hold `lock`.
"""

import glob
import hashlib
import itertools
import os
import sysconfig
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pkcs11
from pkcs11.constants import TokenFlag
from pkcs11.exceptions import PKCS11Error, TokenNotPresent, TokenNotRecognised
from pkcs11.types import Session, Token

from ..errors import BadInput
from .failures import TokenAway, reason
from .uri import TOKEN_ATTRIBUTES, Uri, module_path, to_bytes, to_text

MAX_LISTED = 8
STATE_FOLDER = "pkcs11"

_MULTIARCH = f"/usr/lib/{sysconfig.get_config_var('MULTIARCH') or ''}"
_LIBRARY_FOLDERS = (_MULTIARCH, "/usr/lib64", "/usr/lib", "/usr/local/lib")


@dataclass
class Login:
    session: Session
    pin: str | None = field(repr=False)


class Module:
    def __init__(self, path: str) -> None:
        self.path = path
        self.lock = threading.RLock()
        self.users: set[object] = set()
        self.logins: dict[int, Login] = {}
        self._library: Any = None

    @property
    def is_tpm2_pkcs11(self) -> bool:
        return self._library is not None and bool(self._library.manufacturer_id.startswith("tpm2-software"))

    def tokens(self, uri: Uri) -> list[Token]:
        """The tokens that the URI matches; at least one."""
        present = self._present()
        if not present:
            raise TokenAway(
                f"{self.path} finds no token.\nPlug it in or initialise it, and check who may use it."
            )
        wanted = uri.only(*TOKEN_ATTRIBUTES)
        found = [token for token in present if wanted.attributes.items() <= self._attributes(token).items()]
        if not found:
            raise BadInput(f"no token matches {wanted}.\nThe module has: {_list_tokens(present)}")
        return found

    def token(self, uri: Uri) -> Token:
        found = self.tokens(uri)
        if len(found) > 1:
            raise BadInput(f"{len(found)} tokens match the URI.\nName one: {_list_tokens(found)}")
        return found[0]

    def log_out(self, slot_id: int) -> None:
        if slot_id in self.logins:
            with suppress(PKCS11Error):
                self.logins.pop(slot_id).session.close()

    def finalize(self) -> None:
        """End every session. The next use starts the library again, and it looks for tokens again."""
        self.logins.clear()
        library, self._library = self._library, None
        if library is not None:
            with suppress(PKCS11Error):
                library.finalize()

    def _present(self) -> list[Token]:
        if self._library is None:
            self._library = self._load()
        tokens = []
        for slot in self._library.get_slots(token_present=True):
            with suppress(TokenNotPresent, TokenNotRecognised):
                tokens.append(slot.get_token())
        return [token for token in tokens if token.flags & TokenFlag.TOKEN_INITIALIZED]

    def _load(self) -> Any:
        try:
            return pkcs11.lib(self.path)
        except PKCS11Error as error:
            if "while loading" not in str(error):
                raise TokenAway(
                    f"the module {self.path} did not start ({reason(error)}).\n"
                    "Check its own configuration, and that its token or service is there."
                ) from None
            detail = str(error).rpartition(f"{self.path}: ")[2]
            raise BadInput(f"cannot load the module {self.path}: {detail}.\nCheck module-path.") from None

    def _attributes(self, token: Token) -> dict[str, str]:
        return {
            "library-manufacturer": self._library.manufacturer_id,
            "library-description": self._library.library_description,
            "library-version": "{}.{}".format(*self._library.library_version),
            "slot-manufacturer": token.slot.manufacturer_id,
            "slot-description": token.slot.slot_description,
            "slot-id": str(token.slot.slot_id),
            **_identity(token),
        }


_modules: dict[str, Module] = {}


def module_for(uri: Uri) -> Module:
    path = module_path(uri.get("module-path") or _by_name(uri.get("module-name")))
    path = os.path.realpath(path) if os.path.isabs(path) else path
    return _modules.setdefault(path, Module(path))


def _by_name(name: str | None) -> str:
    if name is None:
        raise BadInput(
            "the PKCS#11 URI does not say which module drives the token.\n"
            "Add ?module-path=/path/to/module.so, and quote the URI so that the shell leaves ; and & alone."
        )
    for folder, below, prefix in itertools.product(_LIBRARY_FOLDERS, ("pkcs11/", "", "*/"), ("", "lib")):
        if found := glob.glob(f"{folder}/{below}{prefix}{glob.escape(name)}.so"):
            return min(found)
    raise BadInput(f"there is no module named {name!r} in the system's library folders.\nUse module-path.")


def _identity(token: Token) -> dict[str, str]:
    """The URI attributes that stay with a token, whichever slot it is in."""
    return {
        "model": token.model,
        "manufacturer": token.manufacturer_id,
        "serial": to_text(token.serial.rstrip(b"\0 ")),
        "token": token.label,
    }


def short_uri(token: Token) -> Uri:
    return Uri(_identity(token)).only("serial", "token")


def token_folder(state: Path, token: Token) -> Path:
    """Where a state folder keeps what it knows of this token."""
    return state / STATE_FOLDER / hashlib.sha256(to_bytes(str(short_uri(token)))).hexdigest()[:16]


def listing(uris: Iterable[Uri]) -> str:
    names = sorted(map(str, uris))
    more = f" and {len(names) - MAX_LISTED} more" if len(names) > MAX_LISTED else ""
    return ", ".join(names[:MAX_LISTED]) + more


def _list_tokens(tokens: list[Token]) -> str:
    return listing(map(short_uri, tokens))
