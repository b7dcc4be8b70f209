"""An opened CA: its settings, database, keys and clock."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import settings
from .attestation.service import Attestation
from .pki.signing import Issuers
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
    def open(cls, folder: Path | str, clock: Clock = time.time) -> Iterator["Authority"]:
        folder = Path(folder)
        chosen = settings.read(folder)
        with (
            contextlib.closing(Database(chosen.database)) as database,
            contextlib.closing(Issuers(folder)) as issuers,
        ):
            database.upgrade()
            attestation = Attestation(folder, chosen.attestation, database, clock)
            yield cls(folder, chosen, database, issuers, attestation, clock)

    def now(self) -> int:
        return int(self.clock())
