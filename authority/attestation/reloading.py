"""The operator's files, read again when they change, so that a new batch of devices needs no restart."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from hsm.errors import BadInput

from ..pki.issuers import file_stamp

_T = TypeVar("_T")


class ReloadingFile(Generic[_T]):
    """What `read` makes of the files that `find` lists. A mistake in them is raised until they change."""

    def __init__(self, find: Callable[[], list[Path]], read: Callable[[list[Path]], _T]) -> None:
        self._find = find
        self._read = read
        self._lock = threading.Lock()
        self._stamp: object = None
        self._outcome: _T | BadInput

    def get(self) -> _T:
        with self._lock:
            try:
                files = self._find()
            except OSError as error:
                raise BadInput(f"cannot read {error.filename}: {error.strerror}") from None
            stamp = files, list(map(file_stamp, files))
            if stamp != self._stamp:
                try:
                    self._outcome = self._read(files)
                except BadInput as error:
                    self._outcome = error
                self._stamp = stamp
            if isinstance(self._outcome, BadInput):
                raise self._outcome.with_traceback(None)
            return self._outcome
