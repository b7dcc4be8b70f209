"""PKCS#10 requests (RFC 8555 section 7.4). Only the key is taken; the order supplies the names."""

from collections.abc import Sequence

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes

from ..errors import Problem
from . import der, publickeys
from .identifiers import Identifier
from .publickeys import PublicKey

_STRONG_HASHES = (hashes.SHA256, hashes.SHA384, hashes.SHA512)
_CASELESS = (x509.DNSName, x509.RFC822Name)
UNREADABLE = (
    ValueError,
    TypeError,
    UnsupportedAlgorithm,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)


def requested_key(data: bytes, identifiers: Sequence[Identifier], account_key: bytes) -> PublicKey:
    try:
        request = x509.load_der_x509_csr(data)
        key = publickeys.parse(der.members(der.members(data)[0])[2])
        if not _is_self_signed(request, key):
            raise ValueError("its signature is wrong, or uses a weak hash")
        if key.spki == account_key:
            raise ValueError("its key is the account key")
        _check_names(request, identifiers)
    except UNREADABLE as error:
        raise Problem("badCSR", f"the CSR is refused: {error}") from None
    return key


def _is_self_signed(request: x509.CertificateSigningRequest, key: PublicKey) -> bool:
    if key.is_rsa or key.kind.digest:
        return isinstance(request.signature_hash_algorithm, _STRONG_HASHES) and request.is_signature_valid
    if key.kind.is_kem or request.signature_algorithm_oid.dotted_string != key.kind.oid:
        return False
    return key.verifies(request.signature, request.tbs_certrequest_bytes)


def _check_names(request: x509.CertificateSigningRequest, identifiers: Sequence[Identifier]) -> None:
    """The names must be the order's. Those of devices may be left out, as attestation allows."""
    ordered = {identifier.general_name(): identifier for identifier in identifiers}
    found = set()
    for extension in request.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for name in extension.value:
                plain = type(name)(name.value.lower()) if isinstance(name, _CASELESS) else name
                if plain not in ordered:
                    raise ValueError(f"it asks for a name that the order lacks: {name.value!r}")
                found.add(ordered[plain])
    for attribute in request.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME):
        text = str(attribute.value)
        named = {each for each in identifiers if each.value == (text if each.is_device else text.lower())}
        if text and not named:
            raise ValueError(f"its common name is not in the order: {text!r}")
        found |= named
    for identifier in identifiers:
        if identifier not in found and not identifier.is_device:
            raise ValueError(f"it lacks {identifier}")
