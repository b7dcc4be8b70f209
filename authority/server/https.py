"""The CA's own TLS certificate: made at each start, renewed while it runs, and always on real time."""

import ssl
import tempfile
import time

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from hsm.userfiles.pem import to_pem

from ..context import Authority
from ..pki.signing import Signer, Template, extension, key_usage

LIFETIME = 90 * 86400
RENEW_AFTER = 30 * 86400


class Https:
    def __init__(self, ca: Authority) -> None:
        self._signer = Signer.open(ca.folder / "https")
        self._hosts = ca.settings.hosts
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.minimum_version = ssl.TLSVersion.TLSv1_2
        self.context.num_tickets = 0
        self._renew()

    def keep_fresh(self) -> None:
        """Call it on the thread that accepts connections."""
        if time.time() - self._made >= RENEW_AFTER:
            self._renew()

    def _renew(self) -> None:
        now = int(time.time())
        key = ec.generate_private_key(ec.SECP256R1())
        spki = key.public_key().public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        # mbedTLS before 3.5 compares an address as text, and only with DNS names.
        names = [host.general_name() for host in self._hosts]
        names += [x509.DNSName(host.value) for host in self._hosts if host.type == "ip" and "." in host.value]
        extensions = [
            key_usage(["digitalSignature"]),
            extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])),
            extension(x509.SubjectAlternativeName(names)),
        ]
        subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "ACME server")])
        # It starts when the CA did, so a device whose clock stood still can connect and learn the time.
        leaf = self._signer.sign_certificate(
            Template(subject, spki, self._signer.not_before, now + LIFETIME, extensions)
        )
        # ssl reads keys only from files, so the key passes through one under a password that is kept nowhere.
        password = ssl.RAND_bytes(24).hex().encode()
        locked = key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password),
        )
        with tempfile.NamedTemporaryFile(prefix="pkenroll-", buffering=0) as file:
            file.write(to_pem("CERTIFICATE", leaf) + self._signer.pem + locked)
            self.context.load_cert_chain(file.name, password=password)
        self._made = now
