"""The issuing keys in a CA's folder. It is read afresh, so that a running CA follows a rotation."""

import contextlib
import os
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hsm.errors import BadInput
from hsm.userfiles import pem

from ..errors import UsageError
from . import ca_certificates, root_crls
from .ca_certificates import CaCertificate
from .chains import Chain
from .root_crls import RootCrls
from .signing import Signer, key_id

ROOTS = "root.pem"
REQUEST = "issuer.csr"
WAITING = "next-issuer"  # the key whose request is out to be signed

_T = TypeVar("_T")


class Issuers:
    """The numbered issuing keys. The newest issues; the others still sign their own CRLs."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "issuers"
        self._top = folder
        self._open: dict[int, Signer] = {}
        self._lock = threading.Lock()
        self._cache: dict[object, tuple[object, Any]] = {}

    def numbers(self) -> list[int]:
        return numbered(self.folder)

    def newest(self) -> int:
        numbers = self.numbers()
        if not numbers:
            self.check_not_waiting()
            raise UsageError(f"{self.folder} holds no issuing key.\nMake one: pkenroll ca rotate")
        return numbers[-1]

    def check_not_waiting(self) -> None:
        if (self._top / WAITING).exists() and not self.numbers():
            raise UsageError(
                f"this CA is waiting for its certificate.\nHave your CA sign {self._top / REQUEST}, "
                f"then run: pkenroll ca import --dir {self._top} CHAIN_FILE"
            )

    def chain(self, number: int) -> Chain:
        """It needs no key, so that devices can renew away from an issuer whose token has died."""
        return self.chain_in(self.folder / str(number))

    def chain_in(self, folder: Path) -> Chain:
        file = folder / "cert.pem"
        sources = [file, self._top / ROOTS]
        return self._cached(file, sources, lambda: Chain(ca_certificates.read(file), self.roots()))

    def chain_pem(self, number: int, now: int) -> bytes:
        """What follows a device's certificate."""
        return b"".join(each.pem for each in self.chain(number).sent(now))

    def key_id(self, number: int) -> bytes:
        certificate = self.chain(number).certificate
        return certificate.key_id or key_id(certificate.spki)

    def is_revoked(self, number: int) -> bool:
        return self.root_crls().revoke(self.chain(number).path)

    def revoked(self) -> set[int]:
        """Every certificate from one of these counts as revoked."""
        return set(filter(self.is_revoked, self.numbers()))

    def roots(self) -> list[CaCertificate]:
        """Those in root.pem, the oldest first. The operator may have added some that only clients read."""
        found = []
        with contextlib.suppress(BadInput):
            for encoded in pem.read_certificates(self._top / ROOTS):
                with contextlib.suppress(ValueError):
                    found.append(CaCertificate(encoded))
        return found

    def root_crls(self) -> RootCrls:
        files = root_crls.files(self._top)
        return self._cached(root_crls.FOLDER, files, lambda: RootCrls(files))

    def _cached(self, name: object, sources: list[Path], read: Callable[[], _T]) -> _T:
        stamp = list(map(file_stamp, sources))
        entry = self._cache.get(name)
        if entry is None or entry[0] != stamp:
            entry = self._cache[name] = stamp, read()
        value: _T = entry[1]
        return value

    def __getitem__(self, number: int) -> Signer:
        with self._lock:
            if number not in self._open:
                self._open[number] = Signer.open(self.folder / str(number))
            return self._open[number]

    def close(self) -> None:
        for signer in self._open.values():
            signer.close()


def numbered(folder: Path) -> list[int]:
    return sorted(int(name) for name in os.listdir(folder) if name.isdecimal())


def file_stamp(file: Path) -> object:
    """It differs once the file has changed. Whoever reads the file reports one that is out of reach."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
