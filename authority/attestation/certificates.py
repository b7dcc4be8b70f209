"""Attestation certificates: issuing, recognising and revoking them."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from sqlalchemy import ColumnElement, Connection, Row, select

from hsm.userfiles.pem import read_certificates

from ..pki import publickeys
from ..pki.identifiers import Identifier
from ..pki.publickeys import PublicKey
from ..pki.serials import folded_serial
from ..pki.signing import Signer, Template, extension, key_usage, subject_key
from ..storage import audit
from ..storage.schema import attestations
from ..storage.statements import insert_new
from .errors import Refusal

TPM, PACKED = "tpm", "packed"

_FOREVER = 253402300799  # 9999-12-31: "no well-defined expiration date" (RFC 5280 section 4.1.2.5)
_BACKDATE = 86400
_TPM_ATTESTATION_KEY = x509.ObjectIdentifier("2.23.133.8.3")
# What WebAuthn's verifiers require of a `packed` certificate. ZZ is ISO 3166's code for no country.
_PACKED_SUBJECT = x509.Name.from_rfc4514_string("CN=Device,OU=Authenticator Attestation,O=pkenroll,C=ZZ")


class Issuer:
    """The attestation issuer. Checking a certificate takes only its cert.pem, not its key."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @functools.cached_property
    def certificate(self) -> bytes:
        return read_certificates(self._folder / "cert.pem")[0]

    def issue(
        self,
        connection: Connection,
        now: int,
        key: PublicKey,
        identifiers: Sequence[Identifier],
        tpm: tuple[str, x509.Name] | None = None,
    ) -> bytes:
        """`tpm` is the hash of the endorsement key and the TPM's description; without it, `packed`."""
        names = [identifier.general_name() for identifier in identifiers]
        extensions = [extension(x509.BasicConstraints(False, None), True), key_usage(["digitalSignature"])]
        if tpm:
            names.append(x509.DirectoryName(tpm[1]))
            extensions.append(extension(x509.ExtendedKeyUsage([_TPM_ATTESTATION_KEY])))
        extensions.append(extension(x509.SubjectAlternativeName(names), critical=bool(tpm)))
        subject = x509.Name([]) if tpm else _PACKED_SUBJECT
        signer = Signer.open(self._folder)
        try:
            encoded = signer.sign_certificate(
                Template(subject, key.spki, now - _BACKDATE, _FOREVER, extensions)
            )
        finally:
            signer.close()
        issued = Issued(encoded)
        for identifier in identifiers:
            issued.record(connection, now, identifier, tpm[0] if tpm else None)
        details = {
            "serial": issued.serial,
            "format": issued.format,
            "identifiers": list(map(str, identifiers)),
        }
        audit.record(connection, now, "attestation_certificate_issued", **details)
        return encoded

    def recognise(self, encoded: bytes) -> "Issued":
        issuer = x509.load_der_x509_certificate(self.certificate)
        try:
            x509.load_der_x509_certificate(encoded).verify_directly_issued_by(issuer)
        except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
            raise Refusal("the certificate in x5c is not from this CA's attestation issuer") from None
        return Issued(encoded)


class Issued:
    """A certificate that the attestation issuer signed."""

    def __init__(self, encoded: bytes) -> None:
        parsed = x509.load_der_x509_certificate(encoded)
        self._encoded = encoded
        self._names = parsed.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        self.serial = f"{parsed.serial_number:x}"
        self.format = PACKED if parsed.subject else TPM
        self.key = publickeys.parse(subject_key(encoded))

    def check(self, connection: Connection, now: int, identifier: Identifier) -> None:
        if identifier.general_name() not in self._names:
            raise Refusal(f"the attestation certificate is another device's: it does not name {identifier}")
        if is_revoked(connection, identifier, self.serial):
            raise Refusal(f"the attestation certificate {self.serial} is revoked")
        # The database may have been restored from before this certificate. Its device may be out of reach
        # for good, so the signature is believed, and the certificate recorded so that it can be revoked.
        self.record(connection, now, identifier, None)

    def record(
        self, connection: Connection, now: int, identifier: Identifier, endorsement: str | None
    ) -> None:
        insert_new(
            connection,
            attestations,
            identifier=str(identifier),
            serial=self.serial,
            format=self.format,
            attestation_key=self.key.fingerprint,
            endorsement_key=endorsement,
            certificate=self._encoded,
            issued=now,
            folded_serial=folded_serial(identifier),
        )


def find(connection: Connection, *conditions: ColumnElement[bool]) -> Sequence[Row[Any]]:
    order = attestations.c.identifier, attestations.c.issued, attestations.c.serial
    return connection.execute(select(attestations).where(*conditions).order_by(*order)).all()


def is_revoked(connection: Connection, identifier: Identifier, serial: str) -> bool:
    """A certificate that the database lacks counts as revoked if any other for its device is."""
    rows = find(connection, attestations.c.identifier == str(identifier))
    own = [row for row in rows if row.serial == serial]
    return any(row.revoked is not None for row in own or rows)


def naming(identifiers: Sequence[Identifier]) -> ColumnElement[bool]:
    return attestations.c.identifier.in_(list(map(str, identifiers)))


def revoke(connection: Connection, now: int, condition: ColumnElement[bool]) -> list[str]:
    """Revoke whole certificates, whatever else they name, and return their serial numbers."""
    serials = sorted({row.serial for row in find(connection, condition, attestations.c.revoked.is_(None))})
    for serial in serials:
        connection.execute(attestations.update().where(attestations.c.serial == serial).values(revoked=now))
        audit.record(connection, now, "attestation_certificate_revoked", serial=serial)
    return serials
