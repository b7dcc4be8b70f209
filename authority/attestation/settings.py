"""The [attestation] section of authority.toml."""

from dataclasses import dataclass
from pathlib import Path

from hsm.userfiles.settings import Table

FOLDER = "attestation"
TEMPLATE = """
# A TPM is attested if a manufacturer vouches for it and the inventory lists it. Changes apply at once.
# [attestation]
# manufacturers = ["attestation/manufacturers"]  # certificate files, or folders of them
# inventory = ["attestation/inventory.csv"]      # lines of: identifier,ek_sha256
"""


@dataclass(frozen=True)
class Settings:
    """`optional` holds the default places, which need not exist."""

    manufacturers: tuple[Path, ...]
    inventory: tuple[Path, ...]
    optional: frozenset[Path]

    @classmethod
    def read(cls, top: Table) -> "Settings":
        defaults = {"manufacturers": f"{FOLDER}/manufacturers", "inventory": f"{FOLDER}/inventory.csv"}
        section = top.table("attestation", defaults)
        manufacturers, inventory = (
            tuple(top.file.parent / Path(text).expanduser() for text in section.texts(key, [default]))
            for key, default in defaults.items()
        )
        optional = (top.file.parent / default for key, default in defaults.items() if key not in section)
        return cls(manufacturers, inventory, frozenset(optional))

    def present(self, places: tuple[Path, ...]) -> list[Path]:
        return [place for place in places if place not in self.optional or place.exists()]
