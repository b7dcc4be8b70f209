"""CA certificates, ours or a company's: the facts that building and obeying a chain need."""

import functools
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes

from hsm.userfiles import pem

from ..errors import UsageError
from . import der
from .csr import UNREADABLE

_Extension = TypeVar("_Extension", bound=x509.ExtensionType)
_TLS_KEYS = (x509.PublicKeyAlgorithmOID.EC_PUBLIC_KEY, x509.PublicKeyAlgorithmOID.RSAES_PKCS1_v1_5)


def is_weakly_signed(certificate: x509.Certificate) -> bool:
    """By its hash, which RSA-PSS names only in its parameters."""
    try:
        return isinstance(certificate.signature_hash_algorithm, hashes.MD5 | hashes.SHA1)
    except (UnsupportedAlgorithm, ValueError):
        return False


class CaCertificate:
    """`subject`, `issuer` and `spki` are the certificate's own bytes. Raises ValueError if it is damaged."""

    def __init__(self, encoded: bytes) -> None:
        self.der = encoded
        try:
            self.parsed = x509.load_der_x509_certificate(encoded)
            self.extensions = self.parsed.extensions
            self._name = self.parsed.subject.rfc4514_string()
            self.issuer_name = self.parsed.issuer.rfc4514_string()
        except (*UNREADABLE, KeyError) as error:
            raise ValueError(str(error)) from None
        fields = der.members(der.members(encoded)[0])
        self.issuer, _, self.subject, self.spki = fields[3:7] if fields[0][0] == 0xA0 else fields[2:6]
        self.not_before = int(self.parsed.not_valid_before_utc.timestamp())
        self.not_after = int(self.parsed.not_valid_after_utc.timestamp())
        own_id, issuer_id = self.get(x509.SubjectKeyIdentifier), self.get(x509.AuthorityKeyIdentifier)
        self.key_id = own_id.digest if own_id else None
        self.issuer_key_id = issuer_id.key_identifier if issuer_id else None

    def __str__(self) -> str:
        return self._name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CaCertificate) and other.der == self.der

    def __hash__(self) -> int:
        return hash(self.der)

    @property
    def pem(self) -> bytes:
        return pem.to_pem("CERTIFICATE", self.der)

    def get(self, kind: type[_Extension]) -> _Extension | None:
        return next((each.value for each in self.extensions if isinstance(each.value, kind)), None)

    @property
    def has_tls_key(self) -> bool:
        """No TLS library on a board verifies anything but RSA and ECDSA."""
        return self.parsed.public_key_algorithm_oid in _TLS_KEYS

    @property
    def is_weakly_signed(self) -> bool:
        return is_weakly_signed(self.parsed)

    @functools.cached_property
    def is_root(self) -> bool:
        """A CA that keeps its name for a new key also has certificates that only look self-signed."""
        if self.subject == self.issuer and self.is_weakly_signed:
            return self.issuer_key_id in (None, self.key_id)  # nobody relies on a root's own signature
        return self.is_signed_by(self)

    def is_signed_by(self, parent: "CaCertificate") -> bool:
        if self.issuer != parent.subject or self.is_weakly_signed:
            return False
        try:
            self.parsed.verify_directly_issued_by(parent.parsed)
        except (InvalidSignature, UnsupportedAlgorithm, ValueError, TypeError):
            return False
        return True


def parse_all(certificates: list[bytes], origin: Path) -> list[CaCertificate]:
    try:
        return list(map(CaCertificate, certificates))
    except ValueError as error:
        raise UsageError(
            f"{origin} holds a certificate that cannot be read: {error}.\nCopy the file again"
        ) from None


def read(file: Path) -> list[CaCertificate]:
    return parse_all(pem.read_certificates(file), file)
