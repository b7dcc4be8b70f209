"""Following the operator's edits to the inventory, without holding up requests."""

import functools
import logging
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

from hsm.errors import BadInput

from ..pki.identifiers import Identifier
from ..storage import audit
from . import inventory_csv, inventory_index
from .inventory import Inventory

# Up to this size, some 1,500 lines, an inventory is read in memory and at once.
MAX_SMALL_BYTES = 128 << 10
RETRY_SECONDS = 60


class ReloadingInventory:
    """While a server indexes an edit to a large inventory, it answers from the one before."""

    def __init__(self, find: Callable[[], list[Path]], folder: Path) -> None:
        self._find = find
        self._folder = folder
        self._lock = threading.Lock()
        self._stamp = ""
        self._outcome: Inventory | BadInput = Inventory([])
        self._is_serving = False
        self._builder: subprocess.Popen[bytes] | None = None
        self._next_build = 0.0
        self._mentions = functools.lru_cache(1024)(
            lambda _stamp, files, text: inventory_csv.mentions(files, text)
        )

    @functools.cached_property
    def _index(self) -> Path:
        if os.access(self._folder, os.W_OK):
            return self._folder / inventory_index.FILE
        self._temporary = tempfile.TemporaryDirectory(prefix="pkenroll-")
        return Path(self._temporary.name, inventory_index.FILE)

    def start_serving(self) -> None:
        """Read it now, however long that takes, and index later edits in the background."""
        self.get()
        self._is_serving = True

    def get(self) -> Inventory:
        """A mistake in the files is raised until they change."""
        with self._lock:
            files = self._find()
            if (stamp := inventory_index.stamp_of(files)) != self._stamp:
                outcome = self._read(files, stamp)
                if outcome is not None:
                    self._stamp, self._outcome = stamp, outcome
            if isinstance(self._outcome, BadInput):
                raise self._outcome.with_traceback(None)
            return self._outcome

    def is_behind(self) -> bool:
        return inventory_index.stamp_of(self._find()) != self._stamp

    def may_be_adding(self, identifier: Identifier) -> bool:
        """Whether an edit that is not indexed yet could list this. A search of the text is quick."""
        files = self._find()
        stamp = inventory_index.stamp_of(files)
        return stamp != self._stamp and self._mentions(
            stamp, tuple(files), identifier.value.partition("/")[0]
        )

    def _read(self, files: list[Path], stamp: str) -> Inventory | BadInput | None:
        if sum(map(inventory_csv.size, files)) <= MAX_SMALL_BYTES:
            try:
                return Inventory(files)
            except BadInput as error:
                return error
        if not self._is_serving:
            return inventory_index.build(self._index, files)
        if self._is_building():
            return None
        outcome = inventory_index.load(self._index, stamp)
        if isinstance(outcome, BadInput):
            audit.emit("attestation_file_unusable", logging.ERROR, error=str(outcome))
        elif outcome is not None:
            audit.emit("inventory_indexed")
        elif time.monotonic() >= self._next_build:
            audit.emit("inventory_indexing")
            self._builder = inventory_index.start_building(self._index, files)
        return outcome

    def _is_building(self) -> bool:
        if self._builder and self._builder.poll() is not None:
            reason = self._builder.communicate()[0].decode(errors="replace").strip()
            if self._builder.returncode:
                audit.emit(
                    "inventory_indexing_failed", logging.ERROR, reason=reason or "its process was ended"
                )
                self._next_build = time.monotonic() + RETRY_SECONDS
            self._builder = None
        return self._builder is not None

    def close(self) -> None:
        with self._lock:
            if self._builder:
                self._builder.kill()
                self._builder.communicate()
                self._builder = None
