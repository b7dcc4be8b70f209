"""Which certificates a board's TLS library can parse. It says no more than "invalid cert" of the others."""

from cryptography import x509
from cryptography.x509.oid import ExtensionOID, PublicKeyAlgorithmOID

_KEYS = (PublicKeyAlgorithmOID.EC_PUBLIC_KEY, PublicKeyAlgorithmOID.RSAES_PKCS1_v1_5)
_SIGNATURE_ARCS = ("1.2.840.10045.4.", "1.2.840.113549.1.1.")  # ECDSA and RSA
_KNOWN_EXTENSIONS = (
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER,
    ExtensionOID.BASIC_CONSTRAINTS,
    ExtensionOID.CERTIFICATE_POLICIES,
    ExtensionOID.EXTENDED_KEY_USAGE,
    ExtensionOID.KEY_USAGE,
    ExtensionOID.SUBJECT_ALTERNATIVE_NAME,
    ExtensionOID.SUBJECT_KEY_IDENTIFIER,
)


def objection(der: bytes) -> str | None:
    """Why mbedTLS would refuse it, as the end of a sentence. ValueError if it is no certificate."""
    try:
        certificate = x509.load_der_x509_certificate(der)
    except x509.InvalidVersion as error:
        raise ValueError(error) from None
    if certificate.public_key_algorithm_oid not in _KEYS:
        return "has a key that is neither ECDSA nor RSA"
    if not certificate.signature_algorithm_oid.dotted_string.startswith(_SIGNATURE_ARCS):
        return "is signed with neither ECDSA nor RSA"
    try:
        critical = [extension.oid for extension in certificate.extensions if extension.critical]
    except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
        return None  # cryptography is stricter than mbedTLS here, so nothing is known
    if ExtensionOID.NAME_CONSTRAINTS in critical:
        return "has critical name constraints"
    unknown = [oid.dotted_string for oid in critical if oid not in _KNOWN_EXTENSIONS]
    return f"has the critical extension {unknown[0]}" if unknown else None
