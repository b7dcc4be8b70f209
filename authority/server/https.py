"""The certificate under which the CA serves: its own, renewed while it runs, or the operator's."""

import contextlib
import logging
import ssl
import tempfile
import time
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID

from hsm import HsmError
from hsm.userfiles.pem import is_der, to_pem
from hsm.userfiles.text import decode, read_bytes

from ..admin import notices
from ..context import Authority
from ..errors import UsageError
from ..pki import ca_certificates, https_signers
from ..pki.chains import Chain
from ..pki.https_signers import Candidate
from ..pki.issuers import file_stamp
from ..pki.signing import Signer, Template, extension, key_usage
from ..settings import DEFAULT_PROFILE
from ..storage import audit

LIFETIME = 90 * 86400
RENEW_AFTER = 30 * 86400


class Https:
    """It keeps real time, whatever the CA's clock says. `context` is None behind a proxy that does TLS."""

    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._source: object = None
        self._made = 0.0
        self.context: ssl.SSLContext | None = None
        if not ca.settings.endpoint.plain_http:
            for notice in notices.about_https(ca):
                raise UsageError(str(notice))
            self.context = self._current = _new_context()
            # A context cannot drop a certificate, so each handshake is handed to the latest one.
            self.context.sni_callback = lambda stream, *_: setattr(stream, "context", self._current)
            self.keep_fresh()

    def keep_fresh(self) -> None:
        if files := self._ca.settings.endpoint.certificate:
            self._follow(*files)
        elif self.context:
            self._renew_if_due()

    def _follow(self, chain_file: Path, key_file: Path) -> None:
        """Files that do not match, as in the middle of their renewal, leave the last pair in use."""
        stamp = file_stamp(chain_file), file_stamp(key_file)
        if stamp != self._source:
            self._source = stamp
            stored, key = ca_certificates.read(chain_file), _read_key(key_file)
            if _spki(key) not in (each.spki for each in stored):
                raise UsageError(f"{key_file} is not the key of a certificate in {chain_file}")
            stored.sort(key=lambda each: each.spki != _spki(key))
            self._load(b"".join(each.pem for each in stored), key)
            if not Chain(stored, self._ca.issuers.roots()).roots(int(time.time())):
                reason = f"{chain_file} does not lead to a root in root.pem, or has expired"
                remedy = "Renew it, complete its chain, or add its root to root.pem"
                audit.emit("https_root_missing", logging.WARNING, reason=reason, remedy=remedy)

    def _renew_if_due(self) -> None:
        ca, now = self._ca, int(time.time())
        lifetime = ca.settings.profiles[DEFAULT_PROFILE].lifetime
        ranked = https_signers.ranked(ca.issuers, ca.settings.hosts, now, lifetime)
        source = [each.chain.sent(now) for each in ranked]
        if source == self._source and now - self._made < RENEW_AFTER:
            return
        for candidate in ranked:
            try:
                self._renew(candidate, now)
            except (HsmError, UsageError):  # an earlier issuer's token may be gone
                if candidate is ranked[-1]:
                    raise
            else:
                self._source, self._made = source, now
                return

    def _renew(self, candidate: Candidate, now: int) -> None:
        chain, hosts = candidate.chain, self._ca.settings.hosts
        key = ec.generate_private_key(ec.SECP256R1())
        # mbedTLS before 3.5 compares an address as text, and only with DNS names.
        as_text = [x509.DNSName(host.value) for host in hosts if host.type == "ip" and "." in host.value]
        names = [host.general_name() for host in hosts]
        names += [name for name in as_text if not chain.constraints.objection(name)]
        extensions = [
            key_usage(["digitalSignature"]),
            extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])),
            extension(x509.SubjectAlternativeName(names)),
            *map(extension, chain.constraints.policies),
        ]
        # It starts when its signer did, so a device whose clock stood still can connect and learn the time.
        subject, end = chain.constraints.subject(https_signers.SUBJECT), min(now + LIFETIME, chain.not_after)
        template = Template(subject, _spki(key), chain.not_before, end, extensions)
        if candidate.issuer is None:
            with contextlib.closing(Signer.open(candidate.folder)) as signer:
                leaf = signer.sign_certificate(template)
        else:
            leaf = self._ca.issuers[candidate.issuer].sign_certificate(template)
        self._load(to_pem("CERTIFICATE", leaf) + b"".join(each.pem for each in chain.sent(now)), key)

    def _load(self, chain: bytes, key: PrivateKeyTypes) -> None:
        # ssl reads keys only from files, so the key passes through one under a password that is kept nowhere.
        password = ssl.RAND_bytes(24).hex().encode()
        locked = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password),
        )
        context = _new_context()
        with tempfile.NamedTemporaryFile(prefix="pkenroll-", buffering=0) as file:
            file.write(chain + locked)
            try:
                context.load_cert_chain(file.name, password=password)
            except ssl.SSLError as error:
                raise UsageError(f"TLS cannot use the HTTPS certificate: {error.reason}") from None
        self._current = context


def _new_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.num_tickets = 0
    return context


def _spki(key: PrivateKeyTypes) -> bytes:
    return key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def _read_key(file: Path) -> PrivateKeyTypes:
    data = read_bytes(file)
    try:
        if is_der(data):
            return serialization.load_der_private_key(data, None)
        return serialization.load_pem_private_key(decode(data, "replace").encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise UsageError(f"{file} is not a private key in PEM or DER, without a password") from None
