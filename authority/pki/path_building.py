"""Putting a company's certificates in order above our key, and checking that they let it issue."""

from collections.abc import Iterator, Sequence

from cryptography import x509
from cryptography.x509.oid import ExtensionOID

from ..errors import UsageError
from ..wire import timestamp
from .ca_certificates import CaCertificate
from .chains import MAX_DEVICE_CHAIN
from .constraints import Constraints

MAX_CERTIFICATES = 64
MAX_STEPS = 1000

_UNDERSTOOD = (
    *(x509.BasicConstraints, x509.KeyUsage, x509.ExtendedKeyUsage, x509.NameConstraints),
    *(x509.CertificatePolicies, x509.PolicyConstraints, x509.InhibitAnyPolicy),
    *(x509.SubjectAlternativeName, x509.CRLDistributionPoints),
)
_COMPARED = (x509.DNSName, x509.RFC822Name, x509.IPAddress, x509.DirectoryName)
_ASK_AGAIN = "Have the request signed again, with a template for a subordinate CA"

_Path = list[CaCertificate]


def build(
    own: CaCertificate, others: Sequence[CaCertificate], trusted: Sequence[CaCertificate], now: int
) -> list[CaCertificate]:
    """`own`, each one's issuer in turn, then the roots that they lead to. UsageError says why there is none.

    The path goes on to the oldest of the `trusted` roots that it can reach, which old devices know.
    """
    _check_link(own, now)
    pool = [each for each in dict.fromkeys([*others, *trusted]) if each.spki != own.spki]
    sound, faults = [], []
    for path in _paths(own, pool):
        try:
            _check(path, pool, now)
        except UsageError as fault:
            faults.append((not path[-1].is_root, -len(path), str(fault)))
        else:
            sound.append(path)
    if not sound:
        raise UsageError(min(faults)[2])
    age = {root: place for place, root in enumerate(trusted)}
    *links, _ = min(sound, key=lambda path: (age.get(path[-1], len(age)), -len(path)))
    if len(links) >= MAX_DEVICE_CHAIN:
        raise UsageError(
            f"a device's chain would have {len(links) + 1} certificates, and devices take "
            f"{MAX_DEVICE_CHAIN}.\nHave the request signed by a CA that is nearer the root"
        )
    on_the_way = [path for path in sound if path[:-1] == links[: len(path) - 1]]
    return [*links, *(path[-1] for path in sorted(on_the_way, key=len, reverse=True))]


def _paths(own: CaCertificate, pool: Sequence[CaCertificate]) -> Iterator[_Path]:
    """Each ends at a root, or where no issuer is found."""
    parents = {each: [parent for parent in pool if each.is_signed_by(parent)] for each in (own, *pool)}
    growing = [[own]]
    for _ in range(MAX_STEPS):
        if not growing:
            return
        path = growing.pop(0)
        keys = {each.spki for each in path}
        longer = [[*path, parent] for parent in parents[path[-1]] if parent.spki not in keys]
        if not longer:
            yield path
        growing += longer
    raise UsageError("these certificates sign each other in too many ways.\nGive only one chain to the root")


def _check(path: _Path, pool: Sequence[CaCertificate], now: int) -> None:
    last = path[-1]
    if len(path) == 1 or not last.is_root:
        raise UsageError(_why_it_ends(last, pool))
    for place, each in enumerate(path[1:], 1):
        _check_link(each, now)
        below = sum(link.subject != link.issuer for link in path[:place])  # RFC 5280 section 6.1.4 (l)
        basic = each.get(x509.BasicConstraints)
        if basic and basic.path_length is not None and basic.path_length < below:
            raise UsageError(
                f"{each} has a path length of {basic.path_length}, which leaves no room for our issuer.\n"
                "Have the request signed by a CA that is nearer the root"
            )
    _check_names(path)


def _check_names(path: _Path) -> None:
    """Name constraints hold for the CAs below too, but for self-issued ones: RFC 5280 section 6.1.3 (b)."""
    for place, each in enumerate(path[:-1]):
        above = Constraints(path[place + 1 :])
        alternative = each.get(x509.SubjectAlternativeName) or ()
        names = [
            x509.DirectoryName(each.parsed.subject),
            *(n for n in alternative if isinstance(n, _COMPARED)),
        ]
        if each.subject != each.issuer and (reason := next(filter(None, map(above.objection, names)), None)):
            raise UsageError(
                f"verifiers would refuse {each}: {reason}.\n"
                "Have the request signed again, with a subject and names that they allow"
            )


def _why_it_ends(last: CaCertificate, pool: Sequence[CaCertificate]) -> str:
    if last.is_weakly_signed:
        return f"{last} is signed with SHA-1 or MD5, which verifiers refuse.\nHave it signed with SHA-256"
    if last.is_root:
        return f"{last} is self-signed.\n{_ASK_AGAIN}"
    if any(each.subject == last.issuer and each != last for each in pool):
        return (
            f"{last} is not signed by the key of the {last.issuer_name} that was given.\n"
            "Give the certificate of the key that did sign it"
        )
    return f"the chain lacks {last.issuer_name}, which signed {last}.\nGive every certificate, with the root"


def _check_link(each: CaCertificate, now: int) -> None:
    basic, usage = each.get(x509.BasicConstraints), each.get(x509.KeyUsage)
    is_old_root = each.parsed.version is x509.Version.v1 and each.is_root
    if not is_old_root and not (basic and basic.ca):
        raise UsageError(f"{each} is not a CA certificate: it lacks CA:TRUE.\n{_ASK_AGAIN}")
    if usage and not usage.key_cert_sign:
        raise UsageError(f"{each} may not issue: its key usage lacks keyCertSign.\n{_ASK_AGAIN}")
    if now < each.not_before:
        raise UsageError(
            f"{each} is not valid until {timestamp(each.not_before)}.\nImport it then, or set the clock"
        )
    if each.not_after <= now:
        raise UsageError(
            f"{each} expired on {timestamp(each.not_after)}.\nGet a current one, or set the clock"
        )
    for extension in each.extensions:
        is_mapping = extension.oid == ExtensionOID.POLICY_MAPPINGS
        if extension.critical and not is_mapping and not isinstance(extension.value, _UNDERSTOOD):
            raise UsageError(
                f"{each} has the critical extension {extension.oid.dotted_string}, which this CA cannot obey."
                "\nHave it signed again without that, or with it non-critical"
            )
