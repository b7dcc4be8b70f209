"""The rules for a path whose signatures are sound (RFC 5280, section 6.1)."""

from collections.abc import Sequence
from datetime import datetime

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from .extensions import BadRecipient, extension, title
from .name_constraints import check_name_constraints
from .policies import check_explicit_policy

_UNDERSTOOD = (
    x509.BasicConstraints,
    x509.CertificatePolicies,
    x509.CRLDistributionPoints,
    x509.ExtendedKeyUsage,
    x509.InhibitAnyPolicy,
    x509.KeyUsage,
    x509.NameConstraints,
    x509.PolicyConstraints,
    x509.SubjectAlternativeName,
)
# No purpose is defined for HPKE. These are the ones under which a key may receive a secret.
_PURPOSES = {
    ExtendedKeyUsageOID.CLIENT_AUTH,
    ExtendedKeyUsageOID.EMAIL_PROTECTION,
    ExtendedKeyUsageOID.IPSEC_IKE,
    ExtendedKeyUsageOID.SERVER_AUTH,
}


def check_path(path: Sequence[x509.Certificate], now: datetime) -> None:
    """`path` runs from the device's certificate up to a trusted one, whose own limits count too."""
    purposes = _PURPOSES
    for position, certificate in enumerate(path):
        _check_dates(certificate, now)
        _check_critical_extensions(certificate)
        purposes = _narrowed(purposes, certificate)
        # A CA that certifies its own new key takes no step down the path.
        between = [each for each in path[1:position] if each.subject != each.issuer]
        below = [path[0], *between] if position else []
        if below:
            _check_issuer(certificate, len(between), is_trusted=position == len(path) - 1)
        for each in below:
            check_name_constraints(certificate, each)
        check_explicit_policy(certificate, len(below), path)


def _check_critical_extensions(certificate: x509.Certificate) -> None:
    for each in certificate.extensions:
        if each.critical and not isinstance(each.value, _UNDERSTOOD):
            raise BadRecipient(
                f"{title(certificate)} has an unknown critical extension, {each.oid.dotted_string}"
            )


def _narrowed(
    purposes: set[x509.ObjectIdentifier], certificate: x509.Certificate
) -> set[x509.ObjectIdentifier]:
    """Those that its extended key usage leaves (section 4.2.1.12). An issuer's limits all below it."""
    listed = extension(certificate.extensions, x509.ExtendedKeyUsage)
    if listed is None or ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE in listed:
        return purposes
    if purposes.isdisjoint(listed):
        raise BadRecipient(
            f"the extended key usage of {title(certificate)} does not allow sending a secret.\n"
            "Enroll with a profile and an issuer that allow clientAuth, serverAuth or emailProtection"
        )
    return purposes.intersection(listed)


def _check_dates(certificate: x509.Certificate, now: datetime) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now > end:
        raise BadRecipient(
            f"{title(certificate)} expired on {end:%Y-%m-%d %H:%M} UTC.\nGet the device's current chain"
        )
    if now < start:
        raise BadRecipient(
            f"{title(certificate)} is not valid until {start:%Y-%m-%d %H:%M} UTC.\nCheck this machine's clock"
        )


def _check_issuer(issuer: x509.Certificate, issuers_below: int, is_trusted: bool) -> None:
    constraints = extension(issuer.extensions, x509.BasicConstraints)
    usage = extension(issuer.extensions, x509.KeyUsage)
    is_old_root = is_trusted and issuer.version is x509.Version.v1 and issuer.subject == issuer.issuer
    if not (constraints.ca if constraints else is_old_root) or (usage and not usage.key_cert_sign):
        raise BadRecipient(f"{title(issuer)} may not sign certificates")
    if constraints and constraints.path_length is not None and issuers_below > constraints.path_length:
        raise BadRecipient(f"the chain is longer than the path length in {title(issuer)} allows")
