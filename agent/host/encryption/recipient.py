"""Deciding whether a secret may be sent to a certificate."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from cryptography import x509

from agent.core.holder.csr import general_name
from agent.core.holder.local import certified_key
from agent.core.identifiers import split
from hsm import der
from hsm.algorithms import Algorithm, algorithm, names

from ..chains.certification_paths import UNREADABLE, is_ca, trusted_paths
from ..names import parse_identifier
from .extensions import BadRecipient, alternative_names, extension, spelt, title
from .revocation import check_revocation
from .validation import check_path

MAX_CERTIFICATES = 32


@dataclass(frozen=True)
class Recipient:
    """A certificate that has passed every check, and its ML-KEM key."""

    certificate: x509.Certificate
    algorithm: Algorithm
    spki: bytes

    @property
    def identifiers(self) -> list[str]:
        return [spelt(name) for name in alternative_names(self.certificate)]


def check_recipient(
    chain: Sequence[bytes],
    roots: Sequence[bytes],
    identifier: str | None = None,
    crls: Sequence[bytes] | None = None,
) -> Recipient:
    """Raise BadRecipient, with the reason, unless the chain is sound. All are DER, in any order."""
    wanted = None if identifier is None else parse_identifier(identifier)
    if len(chain) > MAX_CERTIFICATES:
        raise BadRecipient(f"the chain has more than {MAX_CERTIFICATES} certificates; is it the right file?")
    try:
        leaf, kind = _kem_certificate(chain)
        certificate = x509.load_der_x509_certificate(leaf)
        _check_trust([leaf, *(other for other in chain if other != leaf)], roots, crls)
        usage = extension(certificate.extensions, x509.KeyUsage)
        if usage and not usage.key_encipherment:
            raise BadRecipient(f"the key usage of {title(certificate)} does not allow keyEncipherment")
        if wanted and not _names(certificate, wanted):
            raise BadRecipient(f"this is {title(certificate)}, not of {wanted}.\nGet that device's own chain")
        title(certificate)  # so that a name which cannot be shown is refused here
    except UNREADABLE as error:
        raise BadRecipient(f"a certificate or a CRL cannot be read: {error}") from None
    return Recipient(certificate, kind, certified_key(leaf))


def _kem_certificate(chain: Sequence[bytes]) -> tuple[bytes, Algorithm]:
    kinds = {kind.key_id: kind for kind in map(algorithm, names())}
    leaves = {leaf: kinds.get(der.children(certified_key(leaf))[0]) for leaf in chain if not is_ca(leaf)}
    found = [(leaf, kind) for leaf, kind in leaves.items() if kind and kind.is_kem]
    if len(found) > 1:
        raise BadRecipient(f"the chain holds {len(found)} ML-KEM certificates.\nGive one device's chain")
    if found:
        return found[0]
    if not leaves:
        raise BadRecipient("the chain holds no device's certificate.\nGet it with: pkenroll ca certificate")
    leaf, kind = next(iter(leaves.items()))
    what = f"a {kind.name} signing key" if kind else "a key of an unknown type"
    raise BadRecipient(
        f"{title(x509.load_der_x509_certificate(leaf))} is for {what}, which cannot receive secrets.\n"
        "Get its ML-KEM certificate: pkenroll ca certificate ID --key-type ml-kem-768"
    )


def _check_trust(chain: Sequence[bytes], roots: Sequence[bytes], crls: Sequence[bytes] | None) -> None:
    """One sound path is enough. Otherwise the fault of the shortest is reported."""
    lists, now = [x509.load_der_x509_crl(crl) for crl in crls or ()], datetime.now(UTC)
    faults = []
    for encoded in trusted_paths(chain, [root for root in roots if root != chain[0]]):
        path = [x509.load_der_x509_certificate(each) for each in encoded]
        try:
            check_path(path, now)
            if crls is not None:
                check_revocation(path, lists, now)
        except BadRecipient as fault:
            faults.append(fault)
        else:
            return
    if faults:
        raise faults[0]
    leaf = x509.load_der_x509_certificate(chain[0])
    raise BadRecipient(
        f"{title(leaf)}, issued by {leaf.issuer.rfc4514_string()}, does not lead to a trusted root.\n"
        "Give the whole chain, and trust the root of the CA that enrolled the device"
    )


def _names(certificate: x509.Certificate, identifier: str) -> bool:
    """Exactly: a wildcard names no device, and the subject is not looked at."""
    folded = [
        x509.DNSName(name.value.lower()) if isinstance(name, x509.DNSName) else name
        for name in alternative_names(certificate)
    ]
    return general_name(*split(identifier)) in der.children(
        x509.SubjectAlternativeName(folded).public_bytes()
    )
