"""Finalization, and the certificate that comes of it (RFC 8555 section 7.4, -07 section 6)."""

import functools
import re
from typing import Any

from cryptography import x509
from sqlalchemy import Connection

from hsm.userfiles.pem import to_pem

from .. import order_state, policy
from ..context import Authority
from ..errors import Problem, malformed, not_found, try_later
from ..order_state import Order
from ..pki import csr
from ..pki.identifiers import Identifier
from ..pki.proofs import PK01_05, POP01
from ..pki.publickeys import PublicKey
from ..pki.signing import Template, extension, key_usage, new_serial, subject_key
from ..settings import Profile
from ..storage import audit, certificate_records
from ..wire import binary, json_object, unb64
from . import renewal, views
from .request import Account, Reply, Request, acting_as, fetching, patterns_of, signed

MAX_BACKDATE = 60
MAX_SUBJECT_CHARACTERS = 64

# a usage that a profile may list: how the names of the key types that can have it begin
_CAPABLE = {
    "keyEncipherment": ("rsa",),
    "dataEncipherment": ("rsa",),
    "keyAgreement": ("p256", "p384", "p521"),
}
_PRINTABLE = re.compile(r"[A-Za-z0-9 '()+,./:=?-]+")


def finalize(request: Request, order_id: str) -> Reply:
    """One transaction signs and stores the certificate, so that none leaves the CA unrecorded."""
    ca = request.ca
    account, payload = signed(request)
    if not payload:
        raise malformed("finalize takes a JSON object; an empty payload would be POST-as-GET")
    asked = json_object(payload, "the payload")
    with (
        acting_as(ca, account) as connection,
        order_state.editing(ca, connection, order_id, account.id) as order,
    ):
        if not order.needs_csr and asked and (order.dialect != PK01_05.name or "csr" in asked):
            raise malformed("this order has a proven key, so it is finalized with {} and no csr")
        if order.status == "valid" and order.dialect == POP01.name:
            refusal = None
        elif order.status == "ready":
            refusal = _complete(request, connection, account, order, _key(connection, account, order, asked))
        else:
            refusal = Problem("orderNotReady", f"this order is {order.status}, not ready")
    if refusal:
        raise refusal
    return views.order_reply(request.base, order)


def _key(connection: Connection, account: Account, order: Order, asked: dict[str, Any]) -> PublicKey:
    """A bad CSR leaves the order ready for a better one."""
    if not order.needs_csr:
        return order.public_key()
    key = csr.requested_key(binary(asked, "csr"), order.identifiers, account.spki)
    if order.key and key.spki != unb64(order.key):
        raise Problem("badCSR", "the key in the CSR is not the order's public_key")
    policy.check_key(connection, key, "badCSR")
    return key


def _complete(
    request: Request, connection: Connection, account: Account, order: Order, key: PublicKey
) -> Problem | None:
    """Issue; or, if the policy has changed since the order was made, end the order and say why."""
    try:
        _check_again(request.ca, connection, account, order, key)
    except Problem as problem:
        order.fail(problem.document)
        audit.record(connection, request.ca.now(), "issuance_refused", order=order.id, reason=str(problem))
        return problem
    _issue(request, connection, order, key)
    return None


def _check_again(
    ca: Authority, connection: Connection, account: Account, order: Order, key: PublicKey
) -> None:
    ca.database.lock_names(connection, map(str, order.identifiers))
    if order.profile not in ca.settings.profiles:
        raise Problem("invalidProfile", f"this CA no longer has the profile {order.profile}")
    if not order.needs_csr:
        policy.check_key(connection, key, "badPublicKey")
    if key.spki == account.spki:
        raise Problem("badPublicKey", "the order's key has become the account key")
    invited = []
    for authorization in order.authorizations:
        if not authorization.way:
            continue
        allowed_methods = policy.allowed_methods(
            ca, connection, account.id, patterns_of(account), authorization.identifier
        )
        if allowed_methods == [policy.INVITATION]:
            invited.append(authorization.identifier)
        elif authorization.way not in (*allowed_methods, PK01_05.challenge):
            raise policy.rejected(authorization.identifier, f"it now needs {' or '.join(allowed_methods)}")
        if authorization.way == policy.ATTESTATION:
            # Only now is a CSR's key known; and the attestation certificate may have been revoked since.
            policy.check_attestation(ca, connection, authorization.identifier, authorization.evidence, key)
    policy.claim(connection, account.id, invited)


def _issue(request: Request, connection: Connection, order: Order, key: PublicKey) -> None:
    ca, now = request.ca, request.ca.now()
    number = ca.issuers.newest()
    issuer = ca.issuers[number]
    if now < issuer.not_before:
        raise try_later("the CA's clock is wrong: it is earlier than the issuing certificate", 60)
    if issuer.not_after <= now:
        raise try_later("the issuing certificate has expired; the operator must rotate it", 3600)
    profile = ca.settings.profiles[order.profile]
    # A device whose clock is a little slow must be able to use its certificate at once.
    start = now - min(MAX_BACKDATE, profile.lifetime // 20)
    end = min(start + profile.lifetime, issuer.not_after)
    serial = new_serial()
    names = [
        each for each in order.identifiers if not (each.is_device and ca.settings.omit_device_identifiers)
    ]
    subject = _subject(names, serial)
    crl_url = f"{ca.settings.crl_url or request.service.url + '/crl'}/{number}.crl"
    extensions = list(_extensions(profile, key.kind.name, crl_url))
    if names:
        alternatives = x509.SubjectAlternativeName([name.general_name() for name in names])
        extensions.append(extension(alternatives, critical=not subject.rdns))
    certificate = issuer.sign_certificate(Template(subject, key.spki, start, end, extensions, serial))
    if order.key and subject_key(certificate) != unb64(order.key):
        raise Problem("serverInternal", "the certificate would not hold the proven key")
    order.status, order.serial = "valid", f"{serial:x}"
    identifiers = list(map(str, order.identifiers))
    row = {"serial": order.serial, "issuer": number, "account": order.account, "key_type": key.kind.name}
    stored = {"not_before": start, "not_after": end, "der": certificate, "fingerprint": key.fingerprint}
    certificate_records.store(connection, identifiers, **row, **stored)
    if order.replaces:
        renewal.mark_replaced(connection, order)
    audit.record(
        connection, now, "issued", **row, order=order.id, identifiers=identifiers, key=key.fingerprint
    )


def _subject(names: list[Identifier], serial: int) -> x509.Name:
    """Only a DNS name may be the common name: TLS clients still take that for a host's name."""
    short = [name for name in names if len(name.value) <= MAX_SUBJECT_CHARACTERS]
    for name in short:
        if name.type == "dns":
            return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name.value)])
    numbers = [
        name.value
        for name in short
        if name.type == "permanent-identifier" and _PRINTABLE.fullmatch(name.value)
    ]
    if not names:
        numbers = [f"{serial:x}"]  # RFC 5280 needs a subject where there is no alternative name
    return x509.Name([x509.NameAttribute(x509.NameOID.SERIAL_NUMBER, number) for number in numbers[:1]])


@functools.lru_cache(256)
def _extensions(profile: Profile, key_type: str, crl_url: str) -> tuple[bytes, ...]:
    usages = [usage for usage in profile.key_usage if key_type.startswith(_CAPABLE.get(usage, ""))]
    point = x509.DistributionPoint([x509.UniformResourceIdentifier(crl_url)], None, None, None)
    extensions = [
        # RFC 9935 section 5: an ML-KEM key has keyEncipherment and no other usage.
        key_usage(["keyEncipherment"] if key_type.startswith("ml-kem") else usages or ["digitalSignature"]),
        extension(x509.BasicConstraints(False, None), True),
        extension(x509.CRLDistributionPoints([point])),
    ]
    if profile.purposes:
        extensions.append(extension(x509.ExtendedKeyUsage(profile.purposes)))
    return tuple(extensions)


def certificate(request: Request, serial: str) -> Reply:
    account = fetching(request)
    with request.ca.database.reading() as connection:
        row = certificate_records.find(connection, serial)
    if row is None:
        raise not_found("certificate")
    if row.account != account.id:
        raise Problem("unauthorized", "this is another account's resource")
    chain = b"".join(
        to_pem("CERTIFICATE", each) for each in (row.der, request.ca.issuers.certificate(row.issuer))
    )
    return Reply(chain, content_type="application/pem-certificate-chain")
