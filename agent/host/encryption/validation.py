"""The rules for a path whose signatures are sound (RFC 5280, section 6.1). Policies are not checked."""

from collections.abc import Sequence
from datetime import datetime

from cryptography import x509

from .extensions import BadRecipient, extension, title
from .name_constraints import check_name_constraints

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


def check_path(path: Sequence[x509.Certificate], now: datetime) -> None:
    """`path` runs from the device's certificate up to a trusted one, whose own limits count too."""
    for position, certificate in enumerate(path):
        _check_dates(certificate, now)
        for each in certificate.extensions:
            if each.critical and not isinstance(each.value, _UNDERSTOOD):
                raise BadRecipient(
                    f"{title(certificate)} has an unknown critical extension, {each.oid.dotted_string}"
                )
        if position:
            # A CA that certifies its own new key takes no step down the path.
            between = [each for each in path[1:position] if each.subject != each.issuer]
            _check_issuer(certificate, len(between))
            for below in (path[0], *between):
                check_name_constraints(certificate, below)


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


def _check_issuer(issuer: x509.Certificate, issuers_below: int) -> None:
    constraints = extension(issuer.extensions, x509.BasicConstraints)
    usage = extension(issuer.extensions, x509.KeyUsage)
    is_old_root = issuer.version is x509.Version.v1 and issuer.subject == issuer.issuer
    if not (constraints.ca if constraints else is_old_root) or (usage and not usage.key_cert_sign):
        raise BadRecipient(f"{title(issuer)} may not sign certificates")
    if constraints and constraints.path_length is not None and issuers_below > constraints.path_length:
        raise BadRecipient(f"the chain is longer than the path length in {title(issuer)} allows")
