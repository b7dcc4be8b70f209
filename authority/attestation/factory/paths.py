"""The path from a factory certificate to a root that the operator listed (RFC 5280 section 6)."""

from collections.abc import Sequence

from cryptography import x509
from cryptography.x509.oid import ExtensionOID

from ...pki.ca_certificates import CaCertificate
from ...pki.constraints import Constraints
from ...pki.csr import UNREADABLE
from ...pki.identifiers import Identifier
from ..errors import Refusal
from .parsing import OutsideCertificate

Chain = Sequence[OutsideCertificate]

_UNDERSTOOD = {
    oid.dotted_string
    for oid in (
        *(ExtensionOID.BASIC_CONSTRAINTS, ExtensionOID.KEY_USAGE, ExtensionOID.EXTENDED_KEY_USAGE),
        *(ExtensionOID.NAME_CONSTRAINTS, ExtensionOID.SUBJECT_ALTERNATIVE_NAME),
        *(ExtensionOID.CERTIFICATE_POLICIES, ExtensionOID.INHIBIT_ANY_POLICY),
    )
}


def build(x5c: Chain, roots: Chain) -> Chain | None:
    """The device's certificate, each issuer in turn, then a root. A root is trusted as it stands."""
    path, pool = [x5c[0]], list(x5c[1:])
    while not (root := next(filter(path[-1].is_signed_by, roots), None)):
        issuer = next(filter(path[-1].is_signed_by, pool), None)
        if issuer is None:
            return None
        pool.remove(issuer)
        path.append(issuer)
    return [*path, root]


def check_issuers(path: Chain) -> None:
    for issuer in path[1:-1]:
        if issuer.path_length is None:
            raise Refusal("an issuer in the factory certificate's chain may not sign certificates")
        if unknown := issuer.critical - _UNDERSTOOD:
            raise Refusal(
                f"an issuer in the factory certificate's chain has the critical extension {min(unknown)}, "
                "which this CA cannot obey; the operator can list that issuer as a root"
            )
    for place, issuer in enumerate(path[1:], 1):
        below = sum(each.subject != each.issuer for each in path[1:place])  # section 6.1.4 (l)
        if issuer.path_length is not None and issuer.path_length < below:
            raise Refusal("the factory certificate's chain is longer than one of its issuers allows")


def check_dates(path: Chain, now: int) -> None:
    for each in path[:-1]:
        if not each.not_before <= now <= each.not_after:
            which = "the factory certificate" if each is path[0] else "an issuer of the factory certificate"
            raise Refusal(f"{which} {'has expired' if now > each.not_after else 'is not valid yet'}")


def check_constraints(path: Chain, stated: Sequence[Identifier]) -> None:
    """`stated` are the identifiers that are taken from the certificate as they stand."""
    if not (issuers := [each for each in path[1:] if each.extension(ExtensionOID.NAME_CONSTRAINTS)]):
        return
    try:
        constraints = Constraints([CaCertificate(each.der) for each in issuers])
        subject = x509.load_der_x509_certificate(path[0].der).subject
    except (*UNREADABLE, KeyError):
        raise Refusal("the name constraints on the factory certificate cannot be checked") from None
    for name in (x509.DirectoryName(subject), *(each.general_name() for each in stated)):
        if objection := constraints.objection(name):
            raise Refusal(f"the factory certificate is not allowed: {objection}")
