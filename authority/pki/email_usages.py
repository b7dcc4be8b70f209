"""What a certificate for email addresses may be used for (RFC 8550 section 4.4, RFC 8823 section 3.3)."""

from collections.abc import Sequence

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from ..errors import Problem

PURPOSE = ExtendedKeyUsageOID.EMAIL_PROTECTION
SIGNING = ("digitalSignature", "nonRepudiation")
ENCRYPTION = ("keyEncipherment", "keyAgreement")
BOTH = (SIGNING[0], *ENCRYPTION)


def narrowed(usages: Sequence[str], request: bytes) -> list[str]:
    """Those for signing alone, or for encryption alone, if the key usage in this CSR asks for that."""
    try:
        asked = x509.load_der_x509_csr(request).extensions.get_extension_for_class(x509.KeyUsage).value
    except x509.ExtensionNotFound:
        return list(usages)
    signs = asked.digital_signature or asked.content_commitment
    if signs == (asked.key_encipherment or asked.key_agreement):
        return list(usages)
    if kept := [usage for usage in usages if usage in (SIGNING if signs else ENCRYPTION)]:
        return kept
    raise Problem("badCSR", f"this key is not certified for {'signing' if signs else 'encryption'} alone")
