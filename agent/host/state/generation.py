"""One numbered folder of a certificate: a key, its settings, and once issued, its chain."""

import hashlib
from pathlib import Path
from typing import Any

from agent.core.holder.certificate import Certificate, chain_from_pem
from hsm.userfiles import durable

from . import records
from .settings import Settings

_MANIFEST = "manifest.json"


class Generation:
    """Raises `records.Damaged` unless the folder has a readable manifest."""

    def __init__(self, folder: Path) -> None:
        manifest = records.read(folder / _MANIFEST)
        if manifest is None:
            raise records.Damaged(f"{folder / _MANIFEST} is missing")
        self.folder = folder
        self.number = int(folder.name)
        self._manifest = manifest
        self.settings = Settings(**manifest["settings"])
        self.key_file: Path = folder / manifest["key_file"]

    @classmethod
    def create(cls, folder: Path, settings: Settings, key_file: str) -> "Generation":
        durable.make_folder(folder, 0o755)
        durable.write(
            folder / _MANIFEST, records.encode({"settings": settings.stored(), "key_file": key_file})
        )
        return cls(folder)

    @property
    def held(self) -> str:
        return str(self._manifest.get("held", ""))

    @property
    def received(self) -> int | None:
        """When the chain arrived, by the CA's clock."""
        return self._manifest.get("received")

    def record(self) -> bytes | None:
        """The key's record; None if there is none, or it is not the one that was certified."""
        if self.is_issued() and not self._is_unchanged(self.key_file.name):
            return None
        return records.read_bytes(self.key_file) or None

    def chain(self) -> list[bytes]:
        return chain_from_pem((self.folder / "fullchain.pem").read_bytes())

    def certificate(self) -> Certificate:
        return Certificate(self.chain()[0])

    def is_issued(self) -> bool:
        return "sha256" in self._manifest

    def repeats(self, other: "Generation") -> bool:
        """Whether this is a plain renewal of the other: the same settings, and the same kept key."""
        same_key = not self.settings.keep_key or self.record() in (None, other.record())
        return same_key and self.settings.same_order(other.settings)

    def is_intact(self) -> bool:
        return self.is_issued() and all(map(self._is_unchanged, self._manifest["sha256"]))

    def write_chain(self, record: bytes, chain: list[bytes], held: str, received: int | None) -> None:
        """Fill the folder; the manifest, written last, vouches for the rest."""
        from hsm.userfiles.pem import to_pem  # not for a run that only reads

        if self.record() != record:
            durable.write(self.key_file, record)
        pems = [to_pem("CERTIFICATE", certificate) for certificate in chain]
        files = {"cert.pem": pems[0], "chain.pem": b"".join(pems[1:]), "fullchain.pem": b"".join(pems)}
        for name, data in files.items():
            durable.write_new(self.folder / name, data, 0o644)
        durable.sync_folder(self.folder)
        files[self.key_file.name] = record
        self._update(
            held=held, received=received, sha256={name: _digest(data) for name, data in files.items()}
        )

    def change_settings(self, settings: Settings) -> None:
        if settings != self.settings:
            self._update(settings=settings.stored())
            self.settings = settings

    def _is_unchanged(self, name: str) -> bool:
        data = records.read_bytes(self.folder / name)
        return data is not None and _digest(data) == self._manifest["sha256"][name]

    def _update(self, **changes: Any) -> None:
        durable.write(self.folder / _MANIFEST, records.encode(self._manifest | changes))
        self._manifest |= changes


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
