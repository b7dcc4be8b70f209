"""What a device's certificate holds, within what the issuer's own chain allows."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from cryptography import x509

from ..context import Authority
from ..errors import Problem, malformed, try_later
from ..pki import email_usages
from ..pki.backdating import backdate
from ..pki.chains import Chain
from ..pki.constraints import Constraints
from ..pki.identifiers import POP, Identifier
from ..pki.publickeys import PublicKey
from ..pki.signing import Template, crl_point, extension, key_usage, new_serial
from ..pki.subjects import subject
from ..policy import rejected
from ..settings import Profile

# a usage that a profile may list: how the names of the key types that can have it begin
_CAPABLE = {
    "keyEncipherment": ("rsa",),
    "dataEncipherment": ("rsa",),
    "keyAgreement": ("p256", "p384", "p521"),
}


class Leaf(NamedTuple):
    der: bytes
    serial: int
    issuer: int
    not_before: int
    not_after: int


def usable_issuer(ca: Authority) -> tuple[int, Chain]:
    """The one that issues now. A Problem says why it cannot."""
    number, now = ca.issuers.newest(), ca.now()
    chain = ca.issuers.chain(number)
    if now < chain.not_before:
        raise try_later("the CA's clock is wrong: it is earlier than the issuing certificate", 60)
    if chain.not_after <= now:
        raise try_later("the issuing certificate has expired; the operator must rotate it", 3600)
    if ca.issuers.root_crls().revoke(chain.path):
        raise try_later("the issuing certificate is revoked; the operator must rotate it", 3600)
    return number, chain


def check_order(ca: Authority, identifiers: Sequence[Identifier], profile: str) -> None:
    """Refuse an order whose certificate a verifier would reject."""
    types = {each.type for each in identifiers if each != POP}
    if "email" in types and not ca.settings.email:
        raise Problem("unsupportedIdentifier", "this CA does not certify identifiers of type 'email'")
    if "email" in types and len(types) > 1:
        raise malformed("an order for email addresses has no other type of identifier")
    constraints = ca.issuers.chain(ca.issuers.newest()).constraints
    if constraints.limit_orders:
        _checked_subject(ca, constraints, _named(ca, identifiers), _profile(ca, profile, identifiers), 0)


def _profile(ca: Authority, name: str, identifiers: Sequence[Identifier]) -> Profile:
    """A mailbox earns no TLS certificate, unless the operator wrote the profile for email."""
    profile = ca.settings.profiles[name]
    if email_usages.PURPOSE in profile.purposes or not any(each.type == "email" for each in identifiers):
        return profile
    return dataclasses.replace(profile, key_usage=email_usages.BOTH, purposes=(email_usages.PURPOSE,))


def _usages(profile: Profile, key_type: str) -> list[str]:
    return [usage for usage in profile.key_usage if key_type.startswith(_CAPABLE.get(usage, ""))]


def _named(ca: Authority, identifiers: Sequence[Identifier]) -> list[Identifier]:
    omit = ca.settings.omit_device_identifiers
    return [each for each in identifiers if each != POP and not (omit and each.is_device)]


def _checked_subject(
    ca: Authority, constraints: Constraints, names: Sequence[Identifier], profile: Profile, serial: int
) -> x509.Name:
    refused = [
        rejected(name, reason).document | {"identifier": name.document()}
        for name in names
        if (reason := constraints.objection(name.general_name()))
    ]
    if refused:
        raise Problem("rejectedIdentifier", str(refused[0]["detail"]), subproblems=refused)
    if profile.purposes and not constraints.purposes(profile.purposes):
        raise Problem("invalidProfile", "the issuing certificate allows none of this profile's key usages")
    name = constraints.subject(subject(names, serial, ca.settings.device_common_names))
    if reason := constraints.objection(x509.DirectoryName(name)):
        raise Problem("rejectedIdentifier", f"the subject {name.rfc4514_string()} is refused: {reason}")
    return name


def sign(
    ca: Authority,
    url: str,
    identifiers: Sequence[Identifier],
    profile_name: str,
    key: PublicKey,
    csr: bytes = b"",
) -> Leaf:
    """`url` is the CA's own."""
    number, chain = usable_issuer(ca)
    constraints, profile = chain.constraints, _profile(ca, profile_name, identifiers)
    if csr and identifiers[0].type == "email":
        usages = email_usages.narrowed(_usages(profile, key.kind.name), csr)
        profile = dataclasses.replace(profile, key_usage=tuple(usages))
    names, serial = _named(ca, identifiers), new_serial()
    name = _checked_subject(ca, constraints, names, profile, serial)  # the issuer may be newer than the order
    start = ca.now() - backdate(profile.lifetime)
    end = min(start + profile.lifetime, chain.not_after)
    crl_url = f"{ca.settings.crl_url or url + '/crl'}/{number}.crl"
    extensions = list(_extensions(constraints, profile, key.kind.name, crl_url))
    if names:
        extensions.append(extension(x509.SubjectAlternativeName([each.general_name() for each in names])))
    signed = ca.issuers[number].sign_certificate(Template(name, key.spki, start, end, extensions, serial))
    return Leaf(signed, serial, number, start, end)


@functools.lru_cache(256)
def _extensions(constraints: Constraints, profile: Profile, key_type: str, crl_url: str) -> tuple[bytes, ...]:
    usages = _usages(profile, key_type)
    extensions = [
        # RFC 9935 section 5: an ML-KEM key has keyEncipherment and no other usage.
        key_usage(["keyEncipherment"] if key_type.startswith("ml-kem") else usages or ["digitalSignature"]),
        extension(x509.BasicConstraints(False, None), True),
    ]
    if constraints.may_sign_crls:
        extensions.append(crl_point(crl_url))
    if profile.purposes:
        extensions.append(extension(x509.ExtendedKeyUsage(constraints.purposes(profile.purposes))))
    return (*extensions, *map(extension, constraints.policies))
