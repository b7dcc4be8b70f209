"""Which key signs the CA's own HTTPS certificate, so that the devices with the oldest root still connect."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from .chains import Chain
from .identifiers import Identifier
from .issuers import Issuers, numbered

FOLDER = "https"
REQUEST_COPY = "request.pem"  # only the folder of an issuer that another CA signed has it
SUBJECT = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "ACME server")])


class Candidate(NamedTuple):
    """`issuer` is its number, if it is an issuing key."""

    folder: Path
    chain: Chain
    issuer: int | None


def is_imported(issuers: Issuers, number: int) -> bool:
    return (issuers.folder / str(number) / REQUEST_COPY).exists()


def dedicated(issuers: Issuers) -> list[Candidate]:
    """The keys that our own roots certified for HTTPS alone, the oldest first."""
    first = issuers.folder.parent / FOLDER
    folders = [first, *(first / str(number) for number in numbered(first))] if first.is_dir() else []
    return [Candidate(each, issuers.chain_in(each), None) for each in folders]


def candidates(issuers: Issuers) -> list[Candidate]:
    """The oldest first. An imported issuer usually has a path length of 0, so it signs directly."""
    imported = [number for number in issuers.numbers() if is_imported(issuers, number)]
    return dedicated(issuers) + [Candidate(issuers.folder / str(n), issuers.chain(n), n) for n in imported]


def objection(chain: Chain, hosts: Sequence[Identifier]) -> str | None:
    if not chain.suits_tls:
        return "TLS verifies only RSA and ECDSA, and its chain has another type of key"
    if not chain.constraints.purposes([ExtendedKeyUsageOID.SERVER_AUTH]):
        return "its extended key usage lacks serverAuth"
    for host in hosts:
        if reason := chain.constraints.objection(host.general_name()):
            return f"the CA is called {host.value}, and {reason}"
    return chain.constraints.objection(x509.DirectoryName(chain.constraints.subject(SUBJECT)))


def ranked(issuers: Issuers, hosts: Sequence[Identifier], now: int, lifetime: int) -> list[Candidate]:
    """Those that may sign, the best first. `lifetime` is that of a device's certificate."""
    roots, crls = issuers.roots(), issuers.root_crls()

    def faults(candidate: Candidate) -> tuple[int, ...]:
        chain = candidate.chain
        return (
            not chain.not_before <= now < chain.not_after or crls.revoke(chain.path),
            min(map(roots.index, chain.roots(now)), default=len(roots)),
            chain.constraints.has_critical_names,
            # A board whose clock stood still cannot verify a chain that began after it last renewed.
            max(chain.not_before, now - lifetime),
        )

    usable = [each for each in candidates(issuers) if not objection(each.chain, hosts)]
    return sorted(usable, key=lambda each: (faults(each), -usable.index(each)))
