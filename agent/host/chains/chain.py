"""The checks that a chain passes before it goes live: our identifiers, and each signature on its path."""

import ipaddress
from collections.abc import Sequence

from cryptography import x509

from agent.core.acme.replies import BadReply, quoted
from agent.core.holder.csr import general_name
from agent.core.identifiers import DEVICE_TYPES
from hsm import der

from .certification_paths import UNREADABLE, is_ca, names_issuer, partial_paths, same_subject, trusted_paths

_SUBJECT_ALT_NAME = der.oid("2.5.29.17")
_RFC822_NAME, _DNS_NAME, _IP_ADDRESS = 0x81, 0x82, 0x87
# RSA with MD2, MD5 or SHA-1, in both its spellings; ECDSA and DSA with SHA-1
_RETIRED_SIGNATURES = {
    *("1.2.840.113549.1.1.2", "1.2.840.113549.1.1.4", "1.2.840.113549.1.1.5", "1.3.14.3.2.29"),
    *("1.2.840.10045.4.1", "1.2.840.10040.4.3"),
}


class BadChain(BadReply):
    """A chain that must not be installed, or kept."""


class ExtraName(BadChain):
    """The CA has added a name, and would add it to the next certificate too."""

    keeps_order = True


def check_chain(
    chain: Sequence[bytes],
    identifiers: Sequence[tuple[str, str]],
    roots: Sequence[bytes] = (),
    anchored: bool = False,
    accepted: Sequence[tuple[str, str]] = (),
) -> list[bytes]:
    """The chain to store: its path, leaf first, then the cross-certificates above. Raises BadChain.

    The path must end at one of `roots` if any has the right name. A CA's HTTPS root is often not its issuing
    root, so none may, unless `anchored` requires one. The certificate may name the `accepted` identifiers as
    well as ours. Clocks are not trusted, so dates pass.
    """
    try:
        if is_ca(chain[0]):
            raise BadChain("the issued certificate is a CA certificate")
        _ = x509.load_der_x509_certificate(chain[0]).extensions  # raises if they cannot be read
        path = next(trusted_paths(chain, roots), None) or _path_to_unknown_root(chain, roots, anchored)
        _check_names(chain[0], identifiers, accepted)
        return _with_cross_certificates(path, chain)
    except UNREADABLE as error:
        raise BadChain(f"the chain cannot be read: {error}") from None


def _path_to_unknown_root(chain: Sequence[bytes], roots: Sequence[bytes], anchored: bool) -> list[bytes]:
    """The longest path, if it ends for want of an issuer and not at a signature that is wrong."""
    path = max(partial_paths(chain), key=len)
    top, others = path[-1], [certificate for certificate in chain if certificate not in path]
    # Above the issuer, a signature too old to verify is on a cross-certificate: a root that peers have.
    is_root = len(path) > 1 and (names_issuer(top, top) or _has_retired_signature(top))
    if not is_root and any(len(path) == 1 or names_issuer(top, other) for other in others):
        raise BadChain(f"certificate {len(path)} of the chain is not signed by the CA certificate after it")
    if anchored or any(names_issuer(top, root) for root in roots):
        issuer = quoted(x509.load_der_x509_certificate(top).issuer.rfc4514_string())
        weak = ", with SHA-1 or an older hash" if _has_retired_signature(top) else ""
        raise BadChain(
            f"the chain is not signed by a trusted root: it is signed as {issuer}{weak}.\n"
            "If the CA has a new root, add it to the trusted roots"
        )
    return path


def _has_retired_signature(certificate: bytes) -> bool:
    signature = x509.load_der_x509_certificate(certificate).signature_algorithm_oid
    return signature.dotted_string in _RETIRED_SIGNATURES


def _with_cross_certificates(path: list[bytes], sent: Sequence[bytes]) -> list[bytes]:
    """A peer that trusts another root may need them. What has no tie to the path is left out."""
    kept = [certificate for certificate in path if certificate in sent]
    while above := [
        other
        for other in sent
        if other not in kept
        and is_ca(other)
        and any(names_issuer(each, other) or same_subject(each, other) for each in kept)
    ]:
        kept.append(next((other for other in above if names_issuer(kept[-1], other)), above[0]))
    return kept


def _check_names(
    leaf: bytes, identifiers: Sequence[tuple[str, str]], accepted: Sequence[tuple[str, str]]
) -> None:
    found: set[bytes] = set()
    last = der.children(der.children(leaf)[0])[-1]
    for extension in map(der.children, der.children(der.contents(last, 0xA3))):
        if extension[0] == _SUBJECT_ALT_NAME:
            found.update(der.children(der.contents(extension[-1], der.OCTET_STRING)))
    found = {
        der.element(_DNS_NAME, der.contents(name, _DNS_NAME).lower()) if name[0] == _DNS_NAME else name
        for name in found
    }
    ours = {general_name(kind, value): (kind, value) for kind, value in identifiers}
    if extra := sorted(found - ours.keys() - {general_name(*identifier) for identifier in accepted}):
        listed = [_as_typed(name) for name in extra]
        what = quoted(", ".join(name or "a name of another kind" for name in listed))
        advice = f", or accept it: --accept-name {quoted(listed[0])}" if all(listed) else ""
        raise ExtraName(
            f"the certificate names an identifier that was not asked for: {what}.\n"
            f"Ask the CA's operator to leave it out{advice}"
        )
    for name, (kind, value) in ours.items():
        # A CA may leave a device's identifier out, for privacy.
        if name not in found and kind not in DEVICE_TYPES:
            raise BadChain(f"the certificate does not name {value}")


def _as_typed(name: bytes) -> str | None:
    value = der.contents(name, name[0])
    if name[0] == _IP_ADDRESS:
        return str(ipaddress.ip_address(value))
    return value.decode(errors="replace") if name[0] in (_DNS_NAME, _RFC822_NAME) else None
