"""Endorsement certificates, checked against the manufacturers' certificates that the operator trusts.

Real ones break DER in ways that strict libraries refuse, so only the signed bytes and the key are parsed.
Their dates are not checked: a TPM outlives its certificate, and the inventory names its key.
"""

import os
import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from hsm import der
from hsm.errors import BadInput
from hsm.userfiles.pem import read_certificates

MAX_CHAIN = 6
MAX_MODEL_BYTES = 64

_SUFFIXES = (".pem", ".crt", ".cer", ".der", ".cert", ".p7b", ".p7c")
_DIGESTS = {
    der.oid(oid): digest
    for number, digest in enumerate((hashes.SHA256(), hashes.SHA384(), hashes.SHA512()))
    for oid in (f"1.2.840.113549.1.1.{11 + number}", f"1.2.840.10045.4.3.{2 + number}")
}
# tpmManufacturer, tpmModel and tpmVersion, with what stands in for a missing one
_DESCRIPTION = {"2.23.133.2.1": "id:00000000", "2.23.133.2.2": "unknown", "2.23.133.2.3": "id:00000000"}


@dataclass(frozen=True)
class Certificate:
    encoded: bytes
    signed: bytes
    algorithm: bytes
    signature: bytes
    issuer: bytes
    subject: bytes
    spki: bytes

    @classmethod
    def parse(cls, encoded: bytes) -> "Certificate":
        signed, algorithm, signature = der.children(encoded)
        after_version = (field for field in der.children(signed) if field[0] != 0xA0)
        _, _, issuer, _, subject, spki, *_ = after_version
        oid, *_ = der.children(algorithm)
        # A name only finds candidates, and some manufacturers order its parts differently in each place.
        issuer, subject = bytes(sorted(issuer)), bytes(sorted(subject))
        return cls(encoded, signed, oid, der.contents(signature, der.BIT_STRING)[1:], issuer, subject, spki)

    def is_signed_by(self, other: "Certificate") -> bool:
        try:
            key, digest = serialization.load_der_public_key(other.spki), _DIGESTS[self.algorithm]
            if isinstance(key, rsa.RSAPublicKey):
                key.verify(self.signature, self.signed, padding.PKCS1v15(), digest)
            elif isinstance(key, ec.EllipticCurvePublicKey):
                key.verify(self.signature, self.signed, ec.ECDSA(digest))
            else:
                return False
        except (InvalidSignature, KeyError, ValueError, UnsupportedAlgorithm):
            return False
        return True

    def is_ca(self) -> bool:
        try:
            extensions = x509.load_der_x509_certificate(self.encoded).extensions
            return extensions.get_extension_for_class(x509.BasicConstraints).value.ca
        except (
            ValueError,
            x509.ExtensionNotFound,
            x509.DuplicateExtension,
            x509.InvalidVersion,
            x509.UnsupportedGeneralNameType,
        ):
            return False

    def tpm_description(self) -> x509.Name:
        """The TPM's manufacturer, model and version, as the manufacturer stated them."""
        return x509.Name(
            x509.NameAttribute(x509.ObjectIdentifier(oid), self._text_after(der.oid(oid)) or absent)
            for oid, absent in _DESCRIPTION.items()
        )

    def _text_after(self, oid: bytes) -> str:
        # From the end, because the name of an issuer can hold these attributes too.
        _, found, rest = self.signed.rpartition(oid)
        if not found or len(rest) < 2 or rest[1] > MAX_MODEL_BYTES:
            return ""
        return rest[2 : 2 + rest[1]].decode(errors="replace")


def _read(file: Path) -> list[Certificate]:
    try:
        return [Certificate.parse(encoded) for encoded in read_certificates(file)]
    except ValueError:
        raise BadInput(f"{file} holds something that is not an X.509 certificate") from None


class Manufacturers:
    def __init__(self, files: Iterable[Path], report: Callable[[str], None] | None = None) -> None:
        """With `report`, a file that cannot be read is named to it and left out. Without, it is an error."""
        self._by_subject: dict[bytes, list[Certificate]] = defaultdict(list)
        for file in files:
            try:
                for trusted in _read(file):
                    self._by_subject[trusted.subject].append(trusted)
            except BadInput as error:
                if report is None:
                    raise
                report(f"a manufacturer's file is left out: {error}")

    def __len__(self) -> int:
        return sum(map(len, self._by_subject.values()))

    def vouch_for(self, certificate: Certificate, intermediates: list[Certificate]) -> bool:
        """Every configured certificate is trusted as it stands; a device may supply the ones in between."""
        if any(map(certificate.is_signed_by, self._by_subject.get(certificate.issuer, ()))):
            return True
        for issuer in intermediates:
            if issuer.subject == certificate.issuer and certificate.is_signed_by(issuer) and issuer.is_ca():
                return self.vouch_for(issuer, [other for other in intermediates if other is not issuer])
        return False


def certificate_files(places: Iterable[Path]) -> list[Path]:
    """Each file, and the certificate files in and below each folder. Raises OSError for a missing place."""
    files: list[Path] = []
    for place in places:
        files += _files_below(place, set()) if stat.S_ISDIR(place.stat().st_mode) else [place]
    return files


def _files_below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """With each broken link and each folder that cannot be listed, so that reading them says why."""
    seen.add(folder.resolve())
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        yield folder
        return
    for entry in entries:
        if os.path.isdir(entry):
            yield from () if entry.resolve() in seen else _files_below(entry, seen)
        elif not entry.name.startswith(".") and (_is_certificate_file(entry) or not os.path.exists(entry)):
            yield entry


def _is_certificate_file(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and os.path.isfile(path)
