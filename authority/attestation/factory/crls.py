"""The CRLs that the operator gives for an outside root. None is fetched, and an old one still counts."""

import itertools
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_der_public_key

from hsm.errors import BadInput
from hsm.userfiles.pem import read_crls

from ...pki.csr import UNREADABLE
from ...pki.root_crls import lifts_hold
from .paths import Chain


class Crl:
    def __init__(self, encoded: bytes, file: Path) -> None:
        self.file = file
        try:
            self.parsed = x509.load_der_x509_crl(encoded)
            self.issuer_name = self.parsed.issuer.rfc4514_string()
            self._issuer = self.parsed.issuer.public_bytes()
            self.serials = frozenset(entry.serial_number for entry in self.parsed if not lifts_hold(entry))
        except (*UNREADABLE, KeyError) as error:
            raise BadInput(f"{file} holds a CRL that cannot be read: {error}.\nCopy the file again") from None

    def revokes(self, path: Chain) -> bool:
        """The issuer's name is enough: the operator chose this file, and it only takes away.

        Its signature is enough too, because issuers do not always encode their names alike.
        """
        for each, parent in itertools.zip_longest(path, path[1:]):
            if each.serial in self.serials and (
                each.issuer == self._issuer or (parent and self._is_signed_by(parent.spki))
            ):
                return True
        return False

    def _is_signed_by(self, spki: bytes) -> bool:
        with suppress(ValueError, TypeError, UnsupportedAlgorithm):
            key: Any = load_der_public_key(spki)
            return self.parsed.is_signature_valid(key)
        return False


def read(files: Iterable[Path]) -> list[Crl]:
    return [Crl(encoded, file) for file in files for encoded in read_crls(file)]


def files_in(places: Iterable[Path]) -> list[Path]:
    """Each file, and every file in each folder but hidden ones. One that is passed over revokes nothing."""
    files = []
    for place in places:
        if place.is_dir():
            files += sorted(file for file in place.iterdir() if not file.name.startswith("."))
        else:
            files.append(place)
    return files
