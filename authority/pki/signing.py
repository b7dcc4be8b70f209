"""The CA's own keys, and the certificates and CRLs that they sign (RFC 5280)."""

import functools
import hashlib
import secrets
import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509

from hsm import SigningKey
from hsm.algorithms import Algorithm, algorithm
from hsm.backends import is_token, is_tpm, open_backend, storable
from hsm.keys import Backend
from hsm.userfiles import durable
from hsm.userfiles.text import read_bytes, read_value

from ..errors import UsageError
from . import ca_certificates, der
from .ca_certificates import CaCertificate

KEY_USAGES = ("digitalSignature", "nonRepudiation", "keyEncipherment", "dataEncipherment", "keyAgreement")
_USAGE_BITS = (*KEY_USAGES, "keyCertSign", "cRLSign")


def extension(value: x509.ExtensionType, critical: bool = False) -> bytes:
    flag = der.tlv(0x01, b"\xff") if critical else b""
    return der.sequence(der.oid(value.oid.dotted_string), flag, der.tlv(0x04, value.public_bytes()))


def key_usage(names: Iterable[str]) -> bytes:
    wanted = set(names)
    return extension(x509.KeyUsage(*(bit in wanted for bit in _USAGE_BITS), False, False), True)  # type: ignore[call-arg]


def crl_point(url: str) -> bytes:
    point = x509.DistributionPoint([x509.UniformResourceIdentifier(url)], None, None, None)
    return extension(x509.CRLDistributionPoints([point]))


def key_id(spki: bytes) -> bytes:
    """RFC 7093 section 2, method 1."""
    return hashlib.sha256(der.value(der.members(spki)[1])[1:]).digest()[:20]


def signing_algorithm(key_type: str) -> Algorithm:
    kind = algorithm(key_type)
    if kind.is_kem or kind.family == "slh-dsa":
        raise UsageError(f"a CA cannot sign with {kind.name}.\nUse p256, or ml-dsa-65")
    return kind


def new_serial() -> int:
    """126 random bits in exactly 16 bytes."""
    return secrets.randbits(126) | 1 << 126


@dataclass(frozen=True)
class Template:
    subject: x509.Name
    spki: bytes
    not_before: int
    not_after: int
    extensions: Sequence[bytes]
    serial: int = field(default_factory=new_serial)


class Signer:
    """A key with its certificate. Its folder holds cert.pem, the key's record and, for hardware, the URI."""

    def __init__(self, backend: Backend, key: SigningKey) -> None:
        self._backend = backend
        self._key = key
        self._lock = threading.Lock()
        self.spki = key.spki
        self.key_type = key.algorithm.name
        self.key_id = key_id(key.spki)
        self._identity = extension(x509.AuthorityKeyIdentifier(self.key_id, None, None))

    @classmethod
    def generate(cls, folder: Path, key_type: str, where: str | None = None) -> "Signer":
        """Make a key, or take the one that `where` names. It signs once it has a `certificate`."""
        kind = signing_algorithm(key_type)
        where = storable(where) if where else None
        durable.make_folder(folder)
        backend = open_backend(where, folder)
        key = backend.existing() or backend.generate(kind)
        if not isinstance(key, SigningKey):
            raise UsageError(f"that {key.algorithm.name} key cannot sign, so it cannot issue certificates")
        durable.write(folder / backend.record_name, backend.record(key))
        if where and (is_token(where) or is_tpm(where)):
            durable.write(folder / "backend", where.encode())
        return cls(backend, key)

    @classmethod
    def open(cls, folder: Path) -> "Signer":
        backend = open_backend(cls.hardware(folder), folder)
        key = backend.open(read_bytes(folder / backend.record_name))
        certificate = ca_certificates.read(folder / "cert.pem")[0]
        if not isinstance(key, SigningKey) or key.spki != certificate.spki:
            raise UsageError(f"the key in {folder} is not that of its cert.pem; restore both from a backup")
        signer = cls(backend, key)
        signer._adopt(certificate)
        return signer

    @staticmethod
    def hardware(folder: Path) -> str | None:
        return read_value(folder / "backend") if (folder / "backend").exists() else None

    def certify(self, folder: Path, template: Template, parent: "Signer | None", above: bytes = b"") -> None:
        """Get this key's certificate from `parent`, or sign it as a root. `above` is PEM to follow it."""
        self._name = template.subject.public_bytes()
        self._adopt(CaCertificate((parent or self).sign_certificate(template)))
        durable.write(folder / "cert.pem", self.pem + above, 0o644)

    def _adopt(self, certificate: CaCertificate) -> None:
        # Another CA chose these, and verifiers compare them byte for byte.
        self._name, self.key_id = certificate.subject, certificate.key_id or self.key_id
        self._identity = extension(x509.AuthorityKeyIdentifier(self.key_id, None, None))
        self.certificate = certificate
        self.subject = certificate.parsed.subject
        self.pem = certificate.pem
        self.not_before, self.not_after = certificate.not_before, certificate.not_after

    def sign_request(self, subject: x509.Name, extensions: Sequence[bytes]) -> bytes:
        """PKCS#10 (RFC 2986)."""
        wanted = der.sequence(der.oid("1.2.840.113549.1.9.14"), der.tlv(0x31, der.sequence(*extensions)))
        return self._signed(der.integer(0), subject.public_bytes(), self.spki, der.tlv(0xA0, wanted))

    def check(self) -> None:
        """Raises HsmError if the key cannot be used. No verifier takes what it signs here for anything."""
        self._signed()

    def sign_certificate(self, template: Template) -> bytes:
        own_id = extension(x509.SubjectKeyIdentifier(key_id(template.spki)))
        return self._signed(
            der.tlv(0xA0, der.integer(2)),
            der.integer(template.serial),
            self._key.algorithm.signature_id,
            self._name,
            der.sequence(der.moment(template.not_before), der.moment(template.not_after)),
            template.subject.public_bytes(),
            template.spki,
            der.tlv(0xA3, der.sequence(*template.extensions, own_id, self._identity)),
        )

    def sign_crl(self, number: int, start: int, end: int, revoked: Iterable[tuple[int, int, int]]) -> bytes:
        """`revoked` holds each certificate's serial number, time of revocation and reason code."""
        entries = b"".join(_crl_entry(*entry) for entry in revoked)
        return self._signed(
            der.integer(1),
            self._key.algorithm.signature_id,
            self._name,
            der.moment(start),
            der.moment(end),
            der.sequence(entries) if entries else b"",
            der.tlv(0xA0, der.sequence(self._identity, extension(x509.CRLNumber(number)))),
        )

    def _signed(self, *fields: bytes) -> bytes:
        body = der.sequence(*fields)
        with self._lock:
            signature = self._key.sign_x509(body)
        return der.sequence(body, self._key.algorithm.signature_id, der.bits(signature))

    def close(self) -> None:
        self._key.close()
        self._backend.close()


def _crl_entry(serial: int, time: int, reason: int) -> bytes:
    return der.sequence(der.integer(serial), der.moment(time), _reason_code(reason))


@functools.cache
def _reason_code(reason: int) -> bytes:
    # Section 5.3.1: "unspecified" is said by leaving the reason out.
    code = der.sequence(der.oid("2.5.29.21"), der.tlv(0x04, der.tlv(0x0A, bytes([reason]))))
    return der.sequence(code) if reason else b""


def subject_key(certificate: bytes) -> bytes:
    """The SubjectPublicKeyInfo of a version 3 certificate of ours."""
    return der.members(der.members(certificate)[0])[6]
