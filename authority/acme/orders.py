"""New orders (RFC 8555 section 7.4), in each dialect."""

import hashlib
import secrets
from typing import Any

from sqlalchemy import Connection, select

from .. import order_state, policy
from ..context import Authority
from ..errors import Problem, malformed
from ..order_state import Authorization, Challenge, Order
from ..pki import proofs
from ..pki.identifiers import POP, Identifier, from_request
from ..pki.proofs import CSR, PK01, PK01_05, POP01, Dialect
from ..pki.publickeys import PublicKey
from ..settings import DEFAULT_PROFILE
from ..storage.schema import validations
from ..wire import json_object, new_id
from . import email_challenges, leaves, renewal, views
from .challenges import DELIVERIES
from .request import Account, Reply, Request, patterns_of, signed

MAX_IDENTIFIERS = 100

_MODES = {"async": ("dns", "http", "email"), "sync": ("tls-alpn",)}


def new_order(request: Request) -> Reply:
    ca = request.ca
    account, payload = signed(request)
    # -07 section 9.1.1: the hash is of the bytes that were signed, taken before they are parsed.
    order_hash = hashlib.sha256(payload).hexdigest()
    request.service.new_orders.take(account.id)
    asked = json_object(payload, "the payload")
    for member in ("notBefore", "notAfter", "auto-renewal"):
        if asked.get(member):
            raise malformed(f"{member} is not supported: the profile sets a certificate's lifetime")
    identifiers = _identifiers(asked.get("identifiers"))
    request.subject.names = list(map(str, identifiers))
    order = Order(new_id(), account.id, ca.now() + ca.settings.order_lifetime, [], order_hash=order_hash)
    order.profile = _profile(ca, asked.get("profile", DEFAULT_PROFILE))
    leaves.check_order(ca, identifiers, order.profile)
    key = None
    if dialect := _dialect(ca, asked, POP in identifiers):
        key = proofs.declared_key(dialect, asked[dialect.key_member], account.spki)
        order.dialect, order.key, order.needs_csr = dialect.name, asked[dialect.key_member], False
    if dialect is PK01_05:
        order.echoed = _early_options(asked)
        order.needs_csr = not order.echoed["csr_less"]
    with ca.database.reading() as connection:
        if dialect and key:
            policy.check_key(connection, account.id, key, dialect.bad_key)
        order.authorizations = _authorizations(ca, connection, account, order, identifiers)
        if asked.get("replaces") is not None:
            order.replaces = renewal.replaced_serial(ca, connection, order, asked["replaces"])
            order.echoed["replaces"] = asked["replaces"]
    if dialect and key:
        _add_proofs(order, dialect, key)
    order.settle(ca)
    with ca.database.writing() as connection:
        email_challenges.reserve(ca, connection, order)
        order_state.insert(connection, order)
    return views.order_reply(request.base, order, 201)


def _identifiers(items: object) -> list[Identifier]:
    if not isinstance(items, list) or not 0 < len(items) <= MAX_IDENTIFIERS:
        raise malformed(f"identifiers is a list of 1 to {MAX_IDENTIFIERS}")
    identifiers = list(map(from_request, items))
    if identifiers.count(POP) > 1 or identifiers == [POP]:
        raise malformed("an order has at most one pop identifier, and at least one other")
    return list(dict.fromkeys(identifiers))


def _profile(ca: Authority, name: object) -> str:
    if not isinstance(name, str) or name not in ca.settings.profiles:
        raise Problem("invalidProfile", f"this CA's profiles are: {', '.join(ca.settings.profiles)}")
    return name


def _dialect(ca: Authority, asked: dict[str, Any], has_pop: bool) -> Dialect | None:
    """None for a plain CSR order. A key is never ignored: it is proven, or the order is refused."""
    offered = ca.settings.proofs
    if "public_key" in asked and ("popKey" in asked or has_pop):
        raise malformed("this order mixes two dialects")
    if has_pop and "popKey" not in asked:
        raise malformed("a pop identifier needs a popKey")
    if "popKey" in asked and not has_pop and PK01.name not in offered and POP01.name in offered:
        raise malformed("this CA speaks pop-01, in which a popKey needs a pop identifier")
    if has_pop and POP01.name not in offered and PK01.name in offered:
        raise Problem("unsupportedIdentifier", "this CA speaks pk-01, which has no pop identifier")
    dialect = POP01 if has_pop else PK01 if "popKey" in asked else PK01_05 if "public_key" in asked else None
    name = dialect.name if dialect else CSR
    if name not in offered:
        raise Problem("popNotSupported", f"this CA takes no {name} orders, only: {', '.join(offered)}")
    return dialect


def _early_options(asked: dict[str, Any]) -> dict[str, Any]:
    mode, csr_less = asked.get("pop_mode", "async"), asked.get("csr_less", False)
    if mode not in list(_MODES) or not isinstance(csr_less, bool):
        raise malformed('pop_mode is "async" or "sync", and csr_less is true or false')
    return {"pop_mode": mode, "csr_less": csr_less}


def _authorizations(
    ca: Authority, connection: Connection, account: Account, order: Order, identifiers: list[Identifier]
) -> list[Authorization]:
    """Always fresh ones. Every refused identifier is reported (RFC 8555 section 6.7.1)."""
    granted, refused = [], []
    patterns = patterns_of(account)
    for identifier in identifiers:
        try:
            allowed_methods = (
                []
                if identifier == POP
                else policy.allowed_methods(ca, connection, account.id, patterns, identifier)
            )
            if order.dialect == PK01_05.name:
                granted.append(_early_authorization(ca, connection, order, identifier))
            elif allowed_methods == [policy.INVITATION]:
                granted.append(Authorization(str(identifier), [], policy.INVITATION))
            else:
                challenges = [Challenge(way, {"token": secrets.token_urlsafe(32)}) for way in allowed_methods]
                granted.append(Authorization(str(identifier), challenges))
        except Problem as problem:
            refused.append(problem.document | {"identifier": identifier.document()})
    if refused:
        raise Problem("rejectedIdentifier", str(refused[0]["detail"]), subproblems=refused)
    return granted


def _early_authorization(
    ca: Authority, connection: Connection, order: Order, identifier: Identifier
) -> Authorization:
    """In -05 one challenge proves both name and key, so even an invited name must be reached."""
    mode = order.echoed["pop_mode"]
    usable = policy.challenges_for(ca, identifier)
    deliveries = [delivery for delivery in _MODES[mode] if DELIVERIES[delivery] in usable]
    if not deliveries:
        raise policy.rejected(identifier, f"this CA has no {mode} delivery for it")
    shown = {
        "token" if mode == "async" else "nonce": secrets.token_urlsafe(32),
        "supported_delivery": deliveries,
    }
    authorization = Authorization(str(identifier), [Challenge(PK01_05.challenge, shown)])
    # An earlier proof is reused only for the very same key.
    row = validations.c
    same = (row.account == order.account, row.identifier == str(identifier), row.key == order.key)
    if earlier := connection.execute(select(validations).where(*same, row.expires > ca.now())).first():
        authorization.way = PK01_05.challenge
        authorization.challenges[0].status = "valid"
        authorization.challenges[0].validated = earlier.validated
        order.expires = min(order.expires, earlier.expires)
    return authorization


def _add_proofs(order: Order, dialect: Dialect, key: PublicKey) -> None:
    for authorization in order.authorizations:
        if dialect is PK01 or authorization.identifier == POP:
            shown, material = proofs.pose(dialect, key, bytes.fromhex(order.order_hash))
            authorization.challenges.append(Challenge(dialect.challenge, shown, True, material))
