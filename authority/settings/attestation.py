"""The [attestation] section."""

import os
from dataclasses import dataclass
from pathlib import Path

from hsm.userfiles.settings import Table

from .factory import FactorySection, read_factories

ATTESTATION_FOLDER = "attestation"


@dataclass(frozen=True)
class AttestationFiles:
    """`optional` holds the default places, which need not exist."""

    manufacturers: tuple[Path, ...]
    inventory: tuple[Path, ...]
    optional: frozenset[Path]
    factory: tuple[FactorySection, ...] = ()

    @classmethod
    def read(cls, top: Table) -> "AttestationFiles":
        defaults = {
            "manufacturers": f"{ATTESTATION_FOLDER}/manufacturers",
            "inventory": f"{ATTESTATION_FOLDER}/inventory.csv",
        }
        section = top.table("attestation", defaults)
        manufacturers, inventory = (
            tuple(top.file.parent / Path(text).expanduser() for text in section.texts(key, [default]))
            for key, default in defaults.items()
        )
        optional = (top.file.parent / default for key, default in defaults.items() if key not in section)
        return cls(manufacturers, inventory, frozenset(optional), read_factories(top))

    def present(self, places: tuple[Path, ...]) -> list[Path]:
        """A broken link is present, so that it is reported."""
        return [place for place in places if place not in self.optional or os.path.lexists(place)]
