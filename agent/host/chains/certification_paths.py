"""Finding the paths from a certificate to a root, by names and signatures alone. Certificates are DER."""

from collections.abc import Iterator, Sequence
from functools import cache

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from agent.core.holder.local import certified_key
from hsm import der
from hsm.algorithms import algorithm, names

MAX_STEPS = 1000  # of one search: certificates that all sign each other give more paths than can be tried

UNREADABLE = (
    ValueError,
    IndexError,
    TypeError,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_ISSUER, _SUBJECT = 2, 4  # among the signed fields, after the version
_ENCODINGS = {0x0C: "utf-8", 0x13: "latin-1", 0x14: "latin-1", 0x16: "latin-1", 0x1E: "utf-16-be"}


def trusted_paths(chain: Sequence[bytes], roots: Sequence[bytes]) -> Iterator[list[bytes]]:
    """Each path from `chain[0]`, through any others of `chain`, up to and with one of `roots`."""
    for path in partial_paths([chain[0], *(each for each in chain[1:] if each not in roots)]):
        if path[-1] in roots:
            yield path
        else:
            yield from ([*path, root] for root in roots if signed_by(path[-1], root))


def partial_paths(chain: Sequence[bytes]) -> Iterator[list[bytes]]:
    """Each path that starts at `chain[0]` and goes on through CA certificates of `chain`, shortest first."""
    issuers = [certificate for certificate in dict.fromkeys(chain[1:]) if is_ca(certificate)]
    verified, paths = cache(signed_by), [[chain[0]]]
    for path in paths:
        yield path
        if len(paths) < MAX_STEPS:
            paths += [[*path, each] for each in issuers if each not in path and verified(path[-1], each)]


def is_ca(certificate: bytes) -> bool:
    try:
        parsed = x509.load_der_x509_certificate(certificate)
        if parsed.version is x509.Version.v1:  # it has no extensions, and only an old root is one
            return names_issuer(certificate, certificate)
        return parsed.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (*UNREADABLE, x509.ExtensionNotFound):
        return False


def names_issuer(certificate: bytes, issuer: bytes) -> bool:
    """Whether `issuer` has the name of the certificate's issuer."""
    try:
        return _comparable(_field(certificate, _ISSUER)) == _comparable(_field(issuer, _SUBJECT))
    except UNREADABLE:
        return False


def same_subject(one: bytes, other: bytes) -> bool:
    return _field(one, _SUBJECT) == _field(other, _SUBJECT)


def signed_by(certificate: bytes, issuer: bytes) -> bool:
    """Whether `issuer` has the name and the key that signed the certificate. SHA-1 does not count."""
    if not names_issuer(certificate, issuer):
        return False
    try:
        if der.contents(der.children(certificate)[2], der.BIT_STRING)[0]:
            return False  # cryptography overlooks unused bits in a signature, but OpenSSL refuses them
        child = x509.load_der_x509_certificate(certificate)
        parent = x509.load_der_x509_certificate(_with_subject(issuer, _field(certificate, _ISSUER)))
        try:
            child.verify_directly_issued_by(parent)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            return _signed_by_slh_dsa(certificate, issuer)
    except (*UNREADABLE, InvalidSignature):
        return False
    return True


def _fields(certificate: bytes) -> tuple[list[bytes], int]:
    """The signed fields, and the place of the first after the version."""
    fields = der.children(der.children(certificate)[0])
    return fields, 1 if fields[0][0] == 0xA0 else 0


def _field(certificate: bytes, place: int) -> bytes:
    fields, first = _fields(certificate)
    return fields[first + place]


def _with_subject(certificate: bytes, subject: bytes) -> bytes:
    """cryptography compares names as bytes, so it is shown the issuer's name as the child spells it."""
    fields, first = _fields(certificate)
    fields[first + _SUBJECT] = subject
    return der.sequence(der.sequence(*fields), *der.children(certificate)[1:])


def _comparable(name: bytes) -> list[set[tuple[bytes, str | bytes]]]:
    """As OpenSSL compares names: a string's type, ASCII case and runs of spaces make no difference."""

    def text(value: bytes) -> str | bytes:
        if value[0] not in _ENCODINGS:
            return value
        return b" ".join(
            der.contents(value, value[0]).decode(_ENCODINGS[value[0]]).encode().lower().split()
        ).decode()

    parts = (der.children(der.sequence(der.contents(part, 0x31))) for part in der.children(name))
    return [{(kind, text(value)) for kind, value in map(der.children, part)} for part in parts]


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
