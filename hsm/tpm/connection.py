"""One operation's use of the TPM. Nothing stays loaded between operations, so a restart loses nothing."""

import errno
import hashlib
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from tpm2_pytss import ESAPI, ESYS_TR, TPM2_ALG, TPM2_CAP, TPM2_RC, TPM2_SE, TPMA_SESSION, TSS2_Exception

from ..errors import BadInput
from ..userfiles import durable
from ..userfiles.text import read_value
from .errors import TpmBusy, code, explain
from .uri import TpmUri

MAX_WAIT_SECONDS = 300  # for another process; a slow TPM takes minutes over an RSA key
MAX_PASSWORD_BYTES = 64

_T = TypeVar("_T")
_FULL = (TPM2_RC.OBJECT_MEMORY, TPM2_RC.SESSION_MEMORY)
_WRONG_PASSWORD = (TPM2_RC.AUTH_FAIL, TPM2_RC.BAD_AUTH)
_FIRST_TRANSIENT, _FIRST_LOADED_SESSION = 0x80000000, 0x02000000
_ONE_AT_A_TIME = threading.Lock()

# The TSS libraries print every response code, expected ones too, unless told not to.
os.environ.setdefault("TSS2_LOG", "all+none")


class Tpm:
    """A TPM, by its URI. `state` is a private folder in which to remember rejected passwords."""

    def __init__(self, uri: TpmUri, state: Path | None) -> None:
        self.uri = uri
        self.rejections = _Rejections(state)

    def run(self, operation: Callable[["Connection"], _T]) -> _T:
        tcti = self.uri.route()
        try:
            with _ONE_AT_A_TIME, _turn(tcti), ESAPI(tcti) as esapi:
                try:
                    with closing(Connection(self, esapi)) as connection:
                        return operation(connection)
                except TSS2_Exception as error:
                    if code(error) not in _FULL:
                        raise
                with closing(Connection(self, esapi)) as connection:
                    connection.flush_abandoned()
                    return operation(connection)
        except TSS2_Exception as error:
            raise explain(error, tcti) from None


class Connection:
    """Tracks what an operation loads, and flushes it on every path."""

    def __init__(self, tpm: Tpm, esapi: ESAPI) -> None:
        self.esapi = esapi
        self.uri = tpm.uri
        self._rejections = tpm.rejections
        self._loaded: list[ESYS_TR] = []

    def keep(self, handle: ESYS_TR) -> ESYS_TR:
        self._loaded.append(handle)
        return handle

    def flush(self, handle: ESYS_TR) -> None:
        """Free a slot early, since a TPM may have only three. A persistent object is left alone."""
        if handle in self._loaded:
            self._loaded.remove(handle)
            self.esapi.flush_context(handle)

    def close(self) -> None:
        for handle in self._loaded[::-1]:
            with suppress(TSS2_Exception):  # The TPM is gone; the operation's own error says so.
                self.flush(handle)

    def flush_abandoned(self) -> None:
        """Without a resource manager, what a killed program had loaded stays until someone flushes it."""
        for handle in self.handles(_FIRST_TRANSIENT) + self.handles(_FIRST_LOADED_SESSION):
            self.esapi.flush_context(self.esapi.tr_from_tpmpublic(handle))

    def handles(self, first: int, count: int = 64) -> list[int]:
        _, found = self.esapi.get_capability(TPM2_CAP.HANDLES, first, count)
        return [int(handle) for handle in found.data.handles]

    def find(self, handle: int) -> ESYS_TR | None:
        """A persistent object or an NV index, if there is one."""
        return self.esapi.tr_from_tpmpublic(handle) if self.handles(handle, 1) == [handle] else None

    def public_area(self, handle: ESYS_TR) -> Any:
        return self.esapi.read_public(handle)[0]

    def property(self, number: int) -> int:
        _, found = self.esapi.get_capability(TPM2_CAP.TPM_PROPERTIES, number)
        return next((int(item.value) for item in found.data.tpmProperties if item.property == number), 0)

    def private_session(self, salt_key: ESYS_TR, direction: int) -> ESYS_TR:
        """A session that encrypts a secret on its way over the bus to the TPM, or from it."""
        session = self.keep(
            self.esapi.start_auth_session(salt_key, ESYS_TR.NONE, TPM2_SE.HMAC, "aes128cfb", TPM2_ALG.SHA256)
        )
        self.esapi.trsess_set_attributes(session, TPMA_SESSION.CONTINUESESSION | direction)
        return session

    @contextmanager
    def authorized(self, handle: ESYS_TR, what: str, option: str | None) -> Iterator[None]:
        """Use `handle` with the password in the file that the URI's `option` names, or with none.

        A wrong password that counts towards a lockout is sent once, until its file changes.
        """
        file = self.uri.files.get(option or "")
        password = read_value(file).encode() if file else b""
        if len(password) > MAX_PASSWORD_BYTES:
            raise BadInput(f"{file} holds more than the {MAX_PASSWORD_BYTES} bytes of a TPM password")
        advice = (
            f"Add {option}=FILE to the tpm: URI." if option else "Only one without a password can be used."
        )
        refusal = (
            f"{what} does not take the password in {file}" if file else f"{what} has a password.\n{advice}"
        )
        name = self.esapi.tr_get_name(handle)
        attempt = bytes(name) + (str(file.stat().st_mtime_ns).encode() if file else b"")
        if attempt in self._rejections:
            marker = self._rejections.file(attempt)
            remedy = "that file changes" if file else f"{marker} is removed" if marker else "a restart"
            raise BadInput(f"{refusal} (to avoid a lockout, it is not tried again until {remedy})")
        self.esapi.tr_set_auth(handle, password)
        try:
            yield
        except TSS2_Exception as error:
            if code(error) not in _WRONG_PASSWORD:
                raise
            if code(error) == TPM2_RC.AUTH_FAIL:
                self._rejections.add(attempt)
            raise BadInput(refusal) from None


class _Rejections:
    """The attempts that the TPM counted against us, kept across restarts as empty files."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._seen: set[bytes] = set()

    def file(self, attempt: bytes) -> Path | None:
        return self._folder and self._folder / f"tpm-rejected-v1-{hashlib.sha256(attempt).hexdigest()[:32]}"

    def __contains__(self, attempt: bytes) -> bool:
        file = self.file(attempt)
        return attempt in self._seen or (file is not None and file.exists())

    def add(self, attempt: bytes) -> None:
        self._seen.add(attempt)
        if file := self.file(attempt):
            durable.make_folder(file.parent)
            durable.write(file, b"")


def _turn(tcti: str) -> ExitStack:
    """Keep our other processes off a TPM that has no resource manager.

    The lock is a name in Linux's abstract socket space: it needs no shared folder and dies with its owner.
    """
    if tcti.startswith(("device:/dev/tpmrm", "tabrmd")):
        return ExitStack()
    deadline = time.monotonic() + MAX_WAIT_SECONDS
    with ExitStack() as stack:
        lock = stack.enter_context(socket.socket(socket.AF_UNIX))
        while time.monotonic() < deadline:
            try:
                lock.bind(f"\0pkenroll-tpm-{hashlib.sha256(os.fsencode(tcti)).hexdigest()}")
                return stack.pop_all()
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    return ExitStack()
                time.sleep(0.01)
    raise TpmBusy(f"another process has been using the TPM for {MAX_WAIT_SECONDS} seconds.\nTry again later.")
