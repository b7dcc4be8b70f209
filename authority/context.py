"""An opened CA: its settings, database, keys and clock."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import settings
from .attestation.service import Attestation
from .pki.issuers import Issuers
from .settings import Settings
from .storage.database import Database

Clock = Callable[[], float]


@dataclass(frozen=True)
class Authority:
    folder: Path
    settings: Settings
    database: Database
    issuers: Issuers
    attestation: Attestation
    clock: Clock

    @classmethod
    @contextlib.contextmanager
    def open(
        cls, folder: Path | str, clock: Clock = time.time, *, may_wait: bool = False
    ) -> Iterator["Authority"]:
        """Only with `may_wait` does it open a subordinate CA that has no certificate yet."""
        folder = Path(folder)
        chosen = settings.read(folder)
        with (
            contextlib.closing(Database(chosen.database)) as database,
            contextlib.closing(Issuers(folder)) as issuers,
        ):
            if not may_wait:
                issuers.check_not_waiting()
            database.upgrade()
            attestation = Attestation(folder, chosen.attestation, database, clock)
            with contextlib.closing(attestation.inventory), contextlib.closing(attestation.factories):
                yield cls(folder, chosen, database, issuers, attestation, clock)

    def now(self) -> int:
        return int(self.clock())
