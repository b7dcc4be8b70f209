"""Certificates made to order, in DER, to stand for what other CAs send."""

import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from hsm import der
from hsm.userfiles.pem import to_pem

_ECDSA_WITH_SHA1 = der.sequence(der.oid("1.2.840.10045.4.1"))


def pem(*certificates):
    return b"".join(to_pem("CERTIFICATE", certificate) for certificate in certificates)


class Issuer:
    """A CA under `parent`, or a root."""

    def __init__(self, name, parent=None):
        self.name = x509.Name.from_rfc4514_string(f"CN={name}")
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.certificate = (parent or self).certify(self)

    def certify(self, other, is_ca=True):
        return self._sign(other.name, other.key.public_key(), x509.BasicConstraints(is_ca, None))

    def issue(self, names, public_key=None, start=None, lifetime=30 * 86400):
        public_key = public_key or ec.generate_private_key(ec.SECP256R1()).public_key()
        alternative_names = x509.SubjectAlternativeName(map(x509.DNSName, names))
        return self._sign(x509.Name([]), public_key, alternative_names, start, lifetime)

    def with_sha1(self, certificate):
        """The same certificate of ours, signed as cryptography's builder no longer will."""
        fields = der.children(der.children(certificate)[0])
        signed = der.sequence(*fields[:2], _ECDSA_WITH_SHA1, *fields[3:])
        signature = self.key.sign(signed, ec.ECDSA(hashes.SHA1()))
        return der.sequence(signed, _ECDSA_WITH_SHA1, der.bit_string(signature))

    def _sign(self, subject, public_key, extension, start=None, lifetime=3650 * 86400):
        start = start or datetime.datetime.now(datetime.UTC).timestamp() - 60
        dates = [
            datetime.datetime.fromtimestamp(moment, datetime.UTC) for moment in (start, start + lifetime)
        ]
        builder = x509.CertificateBuilder(self.name, subject, public_key, x509.random_serial_number(), *dates)
        certificate = builder.add_extension(extension, True).sign(self.key, hashes.SHA256())
        return certificate.public_bytes(serialization.Encoding.DER)


def leaf_like(chain_pem, issuer, names, **options):
    """A certificate from `issuer`, for the key of this chain."""
    return issuer.issue(names, x509.load_pem_x509_certificate(chain_pem).public_key(), **options)
