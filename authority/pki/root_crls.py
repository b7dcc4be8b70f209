"""The CRLs that the CA passes on and cannot sign while it serves: its offline roots', and a company's."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.x509.oid import ExtensionOID

from hsm.errors import BadInput
from hsm.userfiles import durable, pem

from ..errors import UsageError
from . import der
from .ca_certificates import CaCertificate
from .csr import UNREADABLE

FOLDER = "crls"

_PARTIAL = (ExtensionOID.ISSUING_DISTRIBUTION_POINT, ExtensionOID.DELTA_CRL_INDICATOR)


def crl_name(issuer: bytes, key_id: bytes | None, scope: bytes = b"") -> str:
    """Under which a list is stored and served. Each later list of the same scope has the same one."""
    return "ca-" + hashlib.sha256(issuer + (key_id or b"") + scope).hexdigest()[:16]


def lifts_hold(entry: x509.RevokedCertificate) -> bool:
    """A delta CRL also lists what is no longer revoked (RFC 5280 section 5.2.4)."""
    try:
        return any(
            each.value == x509.CRLReason(x509.ReasonFlags.remove_from_crl) for each in entry.extensions
        )
    except UNREADABLE:
        return False


class RootCrl:
    def __init__(self, encoded: bytes) -> None:
        self.der = encoded
        self.parsed = x509.load_der_x509_crl(encoded)
        fields = der.members(der.members(encoded)[0])
        self._issuer = fields[2 if fields[0][0] == 0x02 else 1]
        self.issuer_name = self.parsed.issuer.rfc4514_string()
        found = {each.oid: each.value for each in self.parsed.extensions}
        self._key_id = getattr(found.get(ExtensionOID.AUTHORITY_KEY_IDENTIFIER), "key_identifier", None)
        self.number: int = getattr(found.get(ExtensionOID.CRL_NUMBER), "crl_number", 0)
        self.age_order = (self.number, self.parsed.last_update_utc)
        end = self.parsed.next_update_utc
        self.next_update = int(end.timestamp()) if end else None
        point, delta = map(found.get, _PARTIAL)
        scope = (point.public_bytes() if point else b"") + (b"delta" if delta else b"")
        self.name = crl_name(self._issuer, self._key_id, scope)
        self._listed: dict[int, bool] = {}

    @property
    def pem(self) -> bytes:
        return pem.to_pem("X509 CRL", self.der)

    def covers(self, certificate: CaCertificate) -> bool:
        same_key = (
            None in (self._key_id, certificate.issuer_key_id) or self._key_id == certificate.issuer_key_id
        )
        return same_key and self._issuer == certificate.issuer

    def revokes(self, certificate: CaCertificate) -> bool:
        if not self.covers(certificate):
            return False
        serial = certificate.parsed.serial_number
        if serial not in self._listed:
            entry = self.parsed.get_revoked_certificate_by_serial_number(serial)
            self._listed[serial] = entry is not None and not lifts_hold(entry)
        return self._listed[serial]

    def is_signed_by(self, signer: CaCertificate) -> bool:
        try:
            key: Any = signer.parsed.public_key()
            return self._issuer == signer.subject and self.parsed.is_signature_valid(key)
        except UNREADABLE:
            return False

    def store(self, folder: Path) -> None:
        durable.make_folder(folder / FOLDER, 0o755)
        durable.write(folder / FOLDER / f"{self.name}.pem", self.pem, 0o644)


def read(file: Path) -> list[RootCrl]:
    try:
        return list(map(RootCrl, pem.read_crls(file)))
    except UNREADABLE as error:
        raise UsageError(f"{file} holds a CRL that cannot be read: {error}.\nCopy the file again") from None


def files(folder: Path) -> list[Path]:
    try:
        return sorted(each for each in (folder / FOLDER).iterdir() if not each.name.startswith("."))
    except FileNotFoundError:
        return [folder / FOLDER] if (folder / FOLDER).is_symlink() else []  # a broken link is a problem


class RootCrls:
    """The newest list of each scope in `sources`. A file that cannot be read is only noted in `problems`."""

    def __init__(self, sources: Iterable[Path]) -> None:
        found, self.problems = [], []
        for file in sources:
            try:
                found += read(file)
            except (BadInput, UsageError) as error:
                self.problems.append(str(error))
        self.by_name = {each.name: each for each in sorted(found, key=lambda each: each.age_order)}

    def revoke(self, certificates: Iterable[CaCertificate]) -> bool:
        return any(crl.revokes(each) for each in certificates for crl in self.by_name.values())
