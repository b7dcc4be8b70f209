"""Fetching an order's parts, and answering its challenges (RFC 8555 section 7.5)."""

import functools
import hashlib
import time
from typing import Any

from sqlalchemy import Connection

from .. import order_state, policy
from ..context import Authority
from ..errors import Problem, malformed, not_found
from ..order_state import Authorization, Challenge, Order
from ..pki import proofs
from ..pki.identifiers import POP
from ..pki.proofs import DIALECTS, PK01_05, POP01
from ..storage import audit
from ..storage.schema import validations
from ..storage.statements import insert_new
from ..validation import checks
from ..wire import b64, binary, json_object, unb64
from . import email_challenges, views
from .request import Account, Reply, Request, Service, fetching, signed

# A -05 delivery: the challenge whose being enabled allows it
DELIVERIES = {"dns": "dns-01", "http": "http-01", "tls-alpn": "tls-alpn-01", "email": policy.EMAIL_REPLY}
# A reply waits this long for its validator, which usually spares the client a poll.
PATIENCE_SECONDS = 0.5
LEASE_MARGIN_SECONDS = 5


def order(request: Request, order_id: str) -> Reply:
    return views.order_reply(request.base, _fetch(request, order_id, fetching(request)))


def authorization(request: Request, order_id: str, position: str) -> Reply:
    account, payload = signed(request)
    if not payload:
        found = _fetch(request, order_id, account)
        email_challenges.send_due(request.service, found, position)
        return views.authorization_reply(request.base, found, position)
    if json_object(payload, "the payload").get("status") != "deactivated":
        raise malformed("the only change to an authorization is to deactivate it")
    ca = request.ca
    with (
        ca.database.writing() as connection,
        order_state.editing(ca, connection, order_id, account.id) as order,
    ):
        chosen = order.authorization(position)
        if chosen.identifier == POP or chosen.status not in ("pending", "valid", "deactivated"):
            raise malformed("this authorization cannot be deactivated")
        chosen.status = "deactivated"
        row = validations.c
        connection.execute(
            validations.delete().where(row.account == account.id, row.identifier == chosen.name)
        )
    return views.authorization_reply(request.base, order, position)


def challenge(request: Request, order_id: str, position: str, kind: str) -> Reply:
    account, payload = signed(request)
    if payload:
        order = _answer(request, account, order_id, position, kind, json_object(payload, "the payload"))
    else:
        order = _fetch(request, order_id, account)
    return views.challenge_reply(request.base, order, position, _find(order, position, kind)[1])


def _find(order: Order, position: str, kind: str) -> tuple[Authorization, Challenge]:
    authorization = order.authorization(position)
    for challenge in authorization.challenges:
        if challenge.type == kind:
            return authorization, challenge
    raise not_found("challenge")


def _answer(
    request: Request, account: Account, order_id: str, position: str, kind: str, answer: dict[str, Any]
) -> Order:
    ca = request.ca
    with (
        ca.database.writing() as connection,
        order_state.editing(ca, connection, order_id, account.id) as order,
    ):
        request.subject.names = list(map(str, order.identifiers))
        authorization, challenge = _find(order, position, kind)
        is_open = challenge.status == authorization.status == "pending"
        if not is_open and (challenge.is_proof or order.dialect == PK01_05.name):
            raise malformed(f"a proof has one try, and this challenge is {challenge.status}")
        if challenge.is_proof:
            _check_proof(ca, connection, order, authorization, challenge, binary(answer, "proof"))
        elif is_open and not authorization.way:
            token = challenge.shown.get("token") or challenge.shown["nonce"]
            challenge.key_authorization = f"{token}.{account.thumbprint}"
            if challenge.type == policy.ATTESTATION:
                _check_attestation(ca, connection, order, authorization, challenge, binary(answer, "attObj"))
            elif authorization.identifier.type == "email":
                _begin(ca, challenge, answer)
                if email_challenges.await_reply(connection, order, int(position), challenge):
                    conclude(ca, connection, order, authorization, challenge, None, {})
            else:
                request.service.validators.check_room()
                _begin(ca, challenge, answer)
        else:
            return order
    if challenge.error:
        request.service.activity.failed(request.subject.names, account.id, ca.now(), challenge.error)
    if challenge.status == "processing" and authorization.identifier.type != "email":
        _launch(request, order, position, challenge, PATIENCE_SECONDS)
        return order_state.read(ca, order_id, account.id)
    return order


def _check_proof(
    ca: Authority,
    connection: Connection,
    order: Order,
    authorization: Authorization,
    challenge: Challenge,
    proof: bytes,
) -> None:
    """The order's row is locked, so this is the only try on any replica."""
    dialect, key = DIALECTS[order.dialect], order.public_key()
    if dialect is POP01 and len(proof) != proofs.proof_size(key):
        raise malformed(f"a proof for this key has {proofs.proof_size(key)} bytes")
    holds = proofs.holds(dialect, key, bytes.fromhex(order.order_hash), challenge.material, proof)
    posed = unb64(challenge.shown.get("challenge_ciphertext") or challenge.material)
    details = {"key_type": key.kind.name, "key": key.fingerprint, "order_hash": order.order_hash}
    details["challenge_hash"] = hashlib.sha256(posed).hexdigest()
    conclude(
        ca, connection, order, authorization, challenge, None if holds else proofs.bad_proof(key), details
    )


def _check_attestation(
    ca: Authority,
    connection: Connection,
    order: Order,
    authorization: Authorization,
    challenge: Challenge,
    att_obj: bytes,
) -> None:
    evidence, problem = f"{challenge.key_authorization}.{b64(att_obj)}", None
    try:
        key = order.public_key() if order.key else None
        policy.check_attestation(ca, connection, order.account, authorization.identifier, evidence, key)
        authorization.evidence = evidence
    except Problem as refusal:
        problem = refusal
    conclude(ca, connection, order, authorization, challenge, problem, {})


def conclude(
    ca: Authority,
    connection: Connection,
    order: Order,
    authorization: Authorization,
    challenge: Challenge,
    problem: Problem | None,
    details: dict[str, str],
) -> None:
    now = ca.now()
    challenge.material, challenge.validated = "", now
    challenge.status, challenge.error = ("invalid", problem.document) if problem else ("valid", None)
    where = {"account": order.account, "order": order.id, "identifier": authorization.name}
    if problem:
        details = details | {"error": problem.kind, "reason": str(problem)}
    event = f"challenge_{challenge.status}"
    audit.record(connection, now, event, challenge=challenge.type, dialect=order.dialect, **where, **details)
    if not problem and not challenge.is_proof:
        authorization.way = challenge.type
        insert_new(
            connection,
            validations,
            account=order.account,
            identifier=authorization.name,
            order_id=order.id,
            challenge=challenge.type,
            key=order.key if order.dialect == PK01_05.name else "",
            evidence=authorization.evidence and policy.attester_of(ca, authorization.evidence),
            validated=now,
            expires=order.expires,
        )


def _begin(ca: Authority, challenge: Challenge, answer: dict[str, Any]) -> None:
    if "supported_delivery" in challenge.shown:
        if answer.get("delivery") not in challenge.shown["supported_delivery"]:
            raise malformed(f"delivery must be one of: {', '.join(challenge.shown['supported_delivery'])}")
        challenge.delivery = answer["delivery"]
    challenge.status = "processing"
    challenge.lease = time.time() + ca.settings.validation.timeout + LEASE_MARGIN_SECONDS


def _launch(request: Request, order: Order, position: str, challenge: Challenge, patience: float) -> None:
    job = functools.partial(_validate, request.service, order, position, challenge.type)
    request.service.validators.run((order.id, position, challenge.type), job, patience)


def _validate(service: Service, order: Order, position: str, kind: str) -> None:
    """Runs on a worker, and holds no lock while it is on the network."""
    ca = service.ca
    authorization, challenge = _find(order, position, kind)
    target = checks.Target(ca.settings.validation, authorization.identifier.base, challenge.key_authorization)
    problem = None
    try:
        if DELIVERIES.get(challenge.delivery, kind) not in ca.settings.validation.challenges:
            raise Problem("unauthorized", "this CA no longer offers this challenge")
        if challenge.delivery:
            checks.delivered_proof(target, challenge.delivery, order.public_key())
        else:
            checks.CHALLENGES[kind](target)
    except Problem as failure:
        problem = failure
        service.activity.failed(map(str, order.identifiers), order.account, ca.now(), failure.document)
    with ca.database.writing() as connection, order_state.editing(ca, connection, order.id, None) as current:
        authorization, challenge = _find(current, position, kind)
        if challenge.status == "processing":
            conclude(ca, connection, current, authorization, challenge, problem, {})


def _fetch(request: Request, order_id: str, account: Account) -> Order:
    """Read an order, and take over any validation whose process has died."""
    order = order_state.read(request.ca, order_id, account.id)
    for position, authorization in enumerate(order.authorizations):
        for challenge in authorization.challenges:
            if challenge.status == "processing" and challenge.lease < time.time():
                _launch(request, order, str(position), challenge, 0)
    return order
