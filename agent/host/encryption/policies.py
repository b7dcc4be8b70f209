"""requireExplicitPolicy (RFC 5280, section 4.2.1.11), the only way that policies can fail a path here.

A sender asks for no policy of its own. There is no policy tree: a path that would need one is refused.
"""

from collections.abc import Sequence

from cryptography import x509
from cryptography.x509.oid import CertificatePoliciesOID, ExtensionOID

from .extensions import BadRecipient, extension, title


def check_explicit_policy(
    certificate: x509.Certificate, below: int, path: Sequence[x509.Certificate]
) -> None:
    """`below` counts the certificates under this one on the path, but for self-issued issuers."""
    constraints = extension(certificate.extensions, x509.PolicyConstraints)
    skipped = constraints.require_explicit_policy if constraints else None
    if skipped is None or skipped > below:
        return
    present = {each.oid for member in path for each in member.extensions}
    if ExtensionOID.POLICY_MAPPINGS in present:
        fault = "the chain maps policies, which is not supported"
    elif not _share_a_policy(path[:-1], ExtensionOID.INHIBIT_ANY_POLICY not in present):
        fault = "no policy is in every certificate below the root"
    else:
        return
    raise BadRecipient(
        f"{title(certificate)} requires a certificate policy, and {fault}.\n"
        "If you trust the device's own issuer, give that as the root"
    )


def _share_a_policy(certificates: Sequence[x509.Certificate], any_policy_counts: bool) -> bool:
    stated = [
        {policy.policy_identifier for policy in extension(each.extensions, x509.CertificatePolicies) or ()}
        for each in certificates
    ]
    if any_policy_counts:
        stated = [policies for policies in stated if CertificatePoliciesOID.ANY_POLICY not in policies]
    return not stated or bool(set.intersection(*stated) - {CertificatePoliciesOID.ANY_POLICY})
