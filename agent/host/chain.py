"""The checks that a chain passes before it goes live: our identifiers, and each signature in it."""

from collections.abc import Sequence

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from agent.core.acme.replies import BadReply
from agent.core.holder.csr import general_name
from agent.core.holder.local import certified_key
from agent.core.identifiers import DEVICE_TYPES
from hsm import der
from hsm.algorithms import algorithm, names

_SUBJECT_ALT_NAME = der.oid("2.5.29.17")
_UNREADABLE = (
    ValueError,
    IndexError,
    TypeError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


class BadChain(BadReply):
    """A chain that must not be installed, or kept."""


def check_chain(
    chain: Sequence[bytes],
    identifiers: Sequence[tuple[str, str]],
    roots: Sequence[bytes] = (),
    anchored: bool = False,
) -> None:
    """Raise BadChain unless the chain (DER, leaf first) is sound. Clocks are not trusted, so dates pass.

    The last certificate is verified against those `roots` that bear its issuer's name. A CA's HTTPS root is
    often not its issuing root, so there may be none, unless `anchored` requires one.
    """
    try:
        _check_names(chain[0], identifiers)
        certificates = [x509.load_der_x509_certificate(encoded) for encoded in chain]
        if _is_ca(certificates[0]):
            raise BadChain("the issued certificate is a CA certificate")
        for position, issuer in enumerate(chain[1:], 1):
            if not _is_ca(certificates[position]) or not _signed_by(chain[position - 1], issuer):
                raise BadChain(
                    f"certificate {position} of the chain is not signed by the CA certificate after it"
                )
        named = [root for root in roots if _field(root, -1) == _field(chain[-1], -3)]
        if (
            (named or anchored)
            and chain[-1] not in roots
            and not any(_signed_by(chain[-1], r) for r in named)
        ):
            raise BadChain("the chain is not signed by a trusted root")
    except _UNREADABLE as error:
        raise BadChain(f"the chain cannot be read: {error}") from None


def _field(certificate: bytes, offset: int) -> bytes:
    """A field by its place before the public key: -1 is the subject, -3 the issuer."""
    fields = der.children(der.children(certificate)[0])
    return fields[(6 if fields[0][0] == 0xA0 else 5) + offset]


def _check_names(leaf: bytes, identifiers: Sequence[tuple[str, str]]) -> None:
    found: set[bytes] = set()
    last = der.children(der.children(leaf)[0])[-1]
    for extension in map(der.children, der.children(der.contents(last, 0xA3))):
        if extension[0] == _SUBJECT_ALT_NAME:
            found.update(der.children(der.contents(extension[-1], der.OCTET_STRING)))
    found = {name[:2] + name[2:].lower() if name[0] == 0x82 else name for name in found}
    ours = {general_name(kind, value): (kind, value) for kind, value in identifiers}
    if found - ours.keys():
        raise BadChain("the certificate names an identifier that was not asked for")
    for name, (kind, value) in ours.items():
        # A CA may leave a device's identifier out, for privacy.
        if name not in found and kind not in DEVICE_TYPES:
            raise BadChain(f"the certificate does not name {value}")


def _is_ca(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return False


def _signed_by(certificate: bytes, issuer: bytes) -> bool:
    child, parent = x509.load_der_x509_certificate(certificate), x509.load_der_x509_certificate(issuer)
    try:
        child.verify_directly_issued_by(parent)
    except (InvalidSignature, ValueError, TypeError, UnsupportedAlgorithm):
        return child.issuer == parent.subject and _signed_by_slh_dsa(certificate, issuer)
    return True


def _signed_by_slh_dsa(certificate: bytes, issuer: bytes) -> bool:
    """The one signature family that cryptography does not verify."""
    from hsm.software.postquantum import pqcrypto

    tbs, signature_id, signature = der.children(certificate)
    key_id, public = der.children(certified_key(issuer))
    for kind in map(algorithm, names()):
        if kind.family == "slh-dsa" and kind.key_id == key_id == signature_id:
            key, value = (der.contents(bits, der.BIT_STRING)[1:] for bits in (public, signature))
            try:
                pqcrypto(kind).verify(key, tbs, value)
            except Exception:  # its own classes, which cannot be named before it is imported
                return False
            return True
    return False
