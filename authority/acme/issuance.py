"""Finalization, and the certificate that comes of it (RFC 8555 section 7.4, -07 section 6)."""

from typing import Any

from sqlalchemy import Connection

from hsm.userfiles.pem import to_pem

from .. import order_state, policy
from ..context import Authority
from ..errors import Problem, malformed, not_found
from ..order_state import Order
from ..pki import csr
from ..pki.proofs import PK01_05, POP01
from ..pki.publickeys import PublicKey
from ..pki.signing import subject_key
from ..storage import audit, certificate_records, factory_records
from ..wire import binary, json_object, unb64
from . import leaves, renewal, views
from .request import Account, Reply, Request, acting_as, fetching, patterns_of, signed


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
        request.subject.names = list(map(str, order.identifiers))
        if not order.needs_csr and asked and (order.dialect != PK01_05.name or "csr" in asked):
            raise malformed("this order has a proven key, so it is finalized with {} and no csr")
        if order.status == "valid" and order.dialect == POP01.name:
            refusal = None
        elif order.status == "ready":
            key = _key(connection, account, order, asked)
            refusal = _complete(request, connection, account, order, key, unb64(asked.get("csr", "")))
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
    policy.check_key(connection, account.id, key, "badCSR")
    return key


def _complete(
    request: Request, connection: Connection, account: Account, order: Order, key: PublicKey, csr_der: bytes
) -> Problem | None:
    """Issue; or, if the policy has changed since the order was made, end the order and say why."""
    try:
        _check_again(request.ca, connection, account, order, key)
    except Problem as problem:
        order.fail(problem.document)
        audit.record(connection, request.ca.now(), "issuance_refused", order=order.id, reason=str(problem))
        return problem
    _issue(request, connection, order, key, csr_der)
    return None


def _check_again(
    ca: Authority, connection: Connection, account: Account, order: Order, key: PublicKey
) -> None:
    ca.database.lock_names(connection, map(str, order.identifiers))
    if order.profile not in ca.settings.profiles:
        raise Problem("invalidProfile", f"this CA no longer has the profile {order.profile}")
    if not order.needs_csr:
        policy.check_key(connection, account.id, key, "badPublicKey")
    if key.spki == account.spki:
        raise Problem("badPublicKey", "the order's key has become the account key")
    invited, earned = [], []
    for authorization in order.authorizations:
        if not authorization.way:
            continue
        allowed_methods = policy.allowed_methods(
            ca, connection, account.id, patterns_of(account), authorization.identifier
        )
        # A -05 delivery stands in for a challenge over the network, never for an attestation.
        deliveries = [] if allowed_methods == [policy.ATTESTATION] else [PK01_05.challenge]
        if allowed_methods == [policy.INVITATION]:
            invited.append(authorization.identifier)
        elif authorization.way not in (*allowed_methods, *deliveries):
            raise policy.rejected(authorization.identifier, f"it now needs {' or '.join(allowed_methods)}")
        if authorization.way == policy.ATTESTATION:
            # Only now is a CSR's key known; and the attestation certificate may have been revoked since.
            name, evidence = authorization.identifier, authorization.evidence
            if device := policy.check_attestation(ca, connection, account.id, name, evidence, key):
                earned.append((name, device))
    policy.claim(connection, account.id, invited)
    for name, device in earned:
        factory_records.bind(connection, name, device.key.fingerprint, device.root, ca.now())


def _issue(request: Request, connection: Connection, order: Order, key: PublicKey, csr_der: bytes) -> None:
    ca, now = request.ca, request.ca.now()
    leaf = leaves.sign(ca, request.service.url, order.identifiers, order.profile, key, csr_der)
    if order.key and subject_key(leaf.der) != unb64(order.key):
        raise Problem("serverInternal", "the certificate would not hold the proven key")
    order.status, order.serial = "valid", f"{leaf.serial:x}"
    identifiers = list(map(str, order.identifiers))
    row = {"serial": order.serial, "issuer": leaf.issuer, "account": order.account, "key_type": key.kind.name}
    stored = {
        "not_before": leaf.not_before,
        "not_after": leaf.not_after,
        "der": leaf.der,
        "fingerprint": key.fingerprint,
        "key_proven": bool(order.key),
    }
    proved_by = {each.name: each.way for each in order.authorizations}
    certificate_records.store(connection, identifiers, proved_by, **row, **stored)
    if order.replaces:
        renewal.mark_replaced(connection, order)
    audit.record(
        connection, now, "issued", **row, order=order.id, identifiers=identifiers, key=key.fingerprint
    )


def certificate(request: Request, serial: str) -> Reply:
    account = fetching(request)
    with request.ca.database.reading() as connection:
        row = certificate_records.find(connection, serial)
    if row is None:
        raise not_found("certificate")
    if row.account != account.id:
        raise Problem("unauthorized", "this is another account's resource")
    chain = to_pem("CERTIFICATE", row.der) + request.ca.issuers.chain_pem(row.issuer, request.ca.now())
    return Reply(chain, content_type="application/pem-certificate-chain")
