"""Checking a path against the CRLs that the user gave (RFC 5280, section 6.3). Nothing is fetched."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from .extensions import BadRecipient, extension, title

_Crl = x509.CertificateRevocationList


def check_revocation(path: Sequence[x509.Certificate], crls: Sequence[_Crl], now: datetime) -> None:
    """The first certificate needs a current CRL. So does any other for whose issuer one was given."""
    for position, (certificate, issuer) in enumerate(pairwise(path)):
        named = [crl for crl in crls if crl.issuer == certificate.issuer]
        signed = [crl for crl in named if _is_signed_by(crl, issuer)]
        for crl in signed:
            if entry := crl.get_revoked_certificate_by_serial_number(certificate.serial_number):
                reason = extension(entry.extensions, x509.CRLReason)
                raise BadRecipient(
                    f"{title(certificate)} was revoked on {entry.revocation_date_utc:%Y-%m-%d %H:%M} UTC"
                    + (f" ({reason.reason.value})" if reason else "")
                )
        if position and not any(_claims(crl, issuer) for crl in named):
            continue
        if fault := _fault(signed, certificate, now):
            raise BadRecipient(
                f"{title(certificate)} may be revoked: {fault}.\n"
                f"Get a current CRL from its issuer, {issuer.subject.rfc4514_string()}"
            )


def _fault(signed: Sequence[_Crl], certificate: x509.Certificate, now: datetime) -> str | None:
    if not signed:
        return "no CRL that was given is signed by its issuer"
    whole = [crl for crl in signed if _covers(crl, certificate)]
    if not whole:
        return "its issuer's CRL is a partial one, which does not cover it"
    if not any(crl.next_update_utc and crl.last_update_utc <= now <= crl.next_update_utc for crl in whole):
        return "its issuer's CRL is out of date, or not yet valid"
    return None


def _claims(crl: _Crl, issuer: x509.Certificate) -> bool:
    """False of a CRL from another key with the same name, as after a change of root."""
    claimed = extension(crl.extensions, x509.AuthorityKeyIdentifier)
    actual = extension(issuer.extensions, x509.SubjectKeyIdentifier)
    return not (claimed and claimed.key_identifier and actual) or claimed.key_identifier == actual.digest


def _is_signed_by(crl: _Crl, issuer: x509.Certificate) -> bool:
    usage = extension(issuer.extensions, x509.KeyUsage)
    try:
        key: Any = issuer.public_key()
        return (usage is None or usage.crl_sign) and crl.is_signature_valid(key)
    except (TypeError, UnsupportedAlgorithm):
        return False


def _covers(crl: _Crl, certificate: x509.Certificate) -> bool:
    """Whether the certificate would be in this list if it were revoked. A delta CRL's mark is critical."""
    if any(
        each.critical and not isinstance(each.value, x509.IssuingDistributionPoint) for each in crl.extensions
    ):
        return False
    scope = extension(crl.extensions, x509.IssuingDistributionPoint)
    if scope is None:
        return True
    constraints = extension(certificate.extensions, x509.BasicConstraints)
    other_kind = (
        scope.only_contains_user_certs if constraints and constraints.ca else scope.only_contains_ca_certs
    )
    if other_kind or scope.only_some_reasons or scope.only_contains_attribute_certs or scope.relative_name:
        return False
    points = extension(certificate.extensions, x509.CRLDistributionPoints) or ()
    return not scope.full_name or any(
        name in scope.full_name for point in points for name in point.full_name or ()
    )
