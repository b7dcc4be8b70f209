"""What the operator should know about the CA's own certificates. Commands print it, and `serve` logs it."""

from collections.abc import Iterator
from typing import NamedTuple

from ..context import Authority
from ..pki import https_signers
from ..pki.chains import Chain
from ..pki.issuers import REQUEST, WAITING
from ..settings import DEFAULT_PROFILE
from ..wire import timestamp

EXPIRY_NOTICE_SECONDS = 365 * 86400
OTHER_HTTPS = "Set https_certificate and https_key to serve under another certificate"


class Notice(NamedTuple):
    event: str
    reason: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.reason}.\n{self.remedy}"


def about_issuer(ca: Authority) -> Iterator[Notice]:
    number = ca.issuers.newest()
    chain, imported = ca.issuers.chain(number), https_signers.is_imported(ca.issuers, number)
    if ca.issuers.is_revoked(number):
        yield Notice(
            "issuer_revoked", f"issuer {number} is revoked, so nothing is issued", "Run: pkenroll ca rotate"
        )
    yield from _about_time(ca, number, chain, imported)
    yield from _about_usages(ca, chain)
    if not imported and not chain.suits_tls and chain.root and chain.root.has_tls_key:
        reason = "a board's TLS cannot verify this issuer, so a device's mutual TLS ends at its next renewal"
        yield Notice("issuer_not_for_tls", reason, "To keep it, run: pkenroll ca rotate --key-type p256")
    if chain.constraints.has_critical_names:
        yield Notice(
            "critical_name_constraints",
            "the chain has critical name constraints, which a board's mbedTLS cannot load. A standalone "
            "board cannot reach the CA under this chain, and no board can present it in mutual TLS",
            f"Have the name constraints made non-critical. Or, for HTTPS alone: {OTHER_HTTPS.lower()}",
        )
    if (ca.folder / WAITING).exists():
        reason = f"{ca.folder / REQUEST} is still waiting to be signed"
        yield Notice("request_waiting", reason, "Import its certificate: pkenroll ca import")
    if imported:
        yield from _about_roots(ca, chain)


def _about_time(ca: Authority, number: int, chain: Chain, imported: bool) -> Iterator[Notice]:
    left, end = chain.not_after - ca.now(), timestamp(chain.not_after)
    by_root = chain.root is not None and chain.root.not_after == chain.not_after
    ends = f"issuer {number} ends on {end}{', with its root' if by_root else ''}"
    command = f"pkenroll ca rotate{' --new-root' if by_root and not imported else ''}"
    # An issuer that a company signs for a year or two would otherwise be expiring from its first day.
    notice = (
        min(EXPIRY_NOTICE_SECONDS, (chain.not_after - chain.not_before) // 4)
        if imported
        else EXPIRY_NOTICE_SECONDS
    )
    lifetime = ca.settings.profiles[DEFAULT_PROFILE].lifetime
    cut = [name for name, profile in ca.settings.profiles.items() if profile.lifetime > left]
    if left < notice + lifetime:
        yield Notice("issuer_expiring", f"{ends}, and no certificate outlives it", f"Run: {command}")
    for name in cut:
        days = ca.settings.profiles[name].lifetime // 86400
        reason = f"the profile {name} asks for {days} days, but {ends}, so its certificates end then too"
        yield Notice("profile_cut_short", reason, f"Shorten its lifetime, or get a later issuer: {command}")


def _about_usages(ca: Authority, chain: Chain) -> Iterator[Notice]:
    remedy = "Have the request signed again with that usage"
    for name, profile in ca.settings.profiles.items():
        allowed = chain.constraints.purposes(profile.purposes)
        if lost := [each.dotted_string for each in profile.purposes if each not in allowed]:
            effect = "its certificates go without" if allowed else "its orders are refused"
            reason = (
                f"the chain lacks the extended key usage {', '.join(lost)} of the profile {name}: {effect}"
            )
            yield Notice("profile_narrowed", reason, f"{remedy}, or set the profile's extended_key_usage")
    if not chain.constraints.may_sign_crls:
        reason = "the issuer's key usage lacks cRLSign, so no verifier learns of a revocation"
        yield Notice("issuer_signs_no_crl", reason, remedy)


def _about_roots(ca: Authority, chain: Chain) -> Iterator[Notice]:
    now = ca.now()
    earlier = {root for number in ca.issuers.numbers() for root in ca.issuers.chain(number).roots(now)}
    keys = {root.spki for root in chain.roots(now)}
    for root in sorted((each for each in earlier if each.spki not in keys), key=str):
        yield Notice(
            "root_not_reached",
            f"new chains do not verify under {root}, which older devices and servers trust",
            "Import a cross-certificate too, or give them root.pem and run: pkenroll ca retire-root",
        )


def about_https(ca: Authority) -> Iterator[Notice]:
    endpoint, hosts = ca.settings.endpoint, ca.settings.hosts
    if endpoint.signs_its_own:
        reasons = [
            https_signers.objection(each.chain, hosts) for each in https_signers.candidates(ca.issuers)
        ]
        if all(reasons):
            why = reasons[-1] if reasons else "the folder https is missing"
            reason = f"the CA cannot sign its own HTTPS certificate: {why}"
            yield Notice("no_https_certificate", reason, f"{OTHER_HTTPS}, or change hosts")


def about_root_crls(ca: Authority) -> Iterator[Notice]:
    """A server that checks the whole chain, as nginx does, needs a current list from each CA in it."""
    crls, now = ca.issuers.root_crls(), ca.now()
    for problem in crls.problems:
        yield Notice("crl_unreadable", problem.partition("\n")[0].rstrip("."), "Replace or delete that file")
    remedies = {}
    for number in ca.issuers.numbers():
        chain = ca.issuers.chain(number)
        for link in chain.sent(now) if chain.roots(now) else ():
            ends = [crl.next_update for crl in crls.by_name.values() if crl.covers(link)]
            if not any(end is None or now < end for end in ends):
                imported = https_signers.is_imported(ca.issuers, number)
                command = (
                    "import --dir DIR CRL_FILE" if imported else "sign-root-crl --dir DIR --root-key DIR"
                )
                remedies[link.issuer_name] = f"Add one: pkenroll ca {command}"
    for name, remedy in remedies.items():
        reason = (
            f"there is no current CRL of {name}, so a server that checks whole chains refuses every device"
        )
        yield Notice("crl_missing", reason, remedy)
