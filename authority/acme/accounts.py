"""Accounts (RFC 8555 section 7.3)."""

import hmac
import json
import re
from typing import Any

from sqlalchemy import Connection, exc, select

from .. import order_state, policy
from ..admin import invitations, recovery
from ..errors import Problem, malformed
from ..storage import audit, schema
from ..storage.schema import accounts
from ..storage.statements import insert_new
from ..wire import ID, b64, compact, json_object, new_id
from .jws import Jws, read_jwk
from .request import (
    Account,
    Reply,
    Request,
    acting_as,
    by_account,
    by_key,
    envelope,
    fetching,
    find_account,
    in_good_standing,
    signed,
)

MAX_CONTACTS = 10
ORDERS_PER_PAGE = 100

_MAILBOX = re.compile(r"(?i:mailto):[A-Za-z0-9.!#$%&'*+/=^_`{|}~-]{1,64}@[A-Za-z0-9.-]{1,253}")
_MACS = {"HS256": "sha256", "HS384": "sha384", "HS512": "sha512"}


def new_account(request: Request) -> Reply:
    jws = envelope(request)
    key, thumbprint = by_key(jws)
    asked = json_object(jws.payload, "the payload")
    with request.ca.database.reading() as connection:
        if known := find_account(connection, "thumbprint", thumbprint):
            return _reply(request, in_good_standing(known))
        if asked.get("onlyReturnExisting") is True:
            raise Problem("accountDoesNotExist", "this key has no account")
        request.service.new_accounts.take(request.address)
        invitation = _invitation(request, connection, asked.get("externalAccountBinding"), thumbprint)
        lost = invitation and recovery.lost_account(connection, invitation)
    if (terms := request.ca.settings.terms_of_service) and asked.get("termsOfServiceAgreed") is not True:
        raise malformed(f"a new account must agree to the terms of service: {terms}")
    row = {
        "id": new_id(),
        "thumbprint": thumbprint,
        "spki": key.spki,
        "status": "valid",
        "contact": _contact(asked.get("contact")),
        "invitation": invitation,
        "binding": invitation and compact(asked["externalAccountBinding"]),
        "created": request.ca.now(),
    }
    with request.ca.database.writing() as connection:
        if lost:
            request.ca.database.lock_policy(connection, to_change=True)
        # A client that repeats itself on another replica must not spend a second use.
        if created := insert_new(connection, accounts, **row):
            if invitation:
                invitations.spend(connection, invitation, request.ca.now())
            details = {"account": row["id"], "invitation": invitation, "address": request.address}
            audit.record(connection, request.ca.now(), "account_created", **details)
            if invitation and lost:
                recovery.redeem(request.ca, connection, invitation, lost, str(row["id"]))
        return _reply(request, _current(connection, "thumbprint", thumbprint), 201 if created else 200)


def _invitation(request: Request, connection: Connection, binding: object, thumbprint: str) -> str | None:
    """The id of the invitation that this external account binding proves (section 7.3.4)."""
    if binding is None:
        if policy.needs_invitation(request.ca, connection):
            raise Problem("externalAccountRequired", "this CA needs an invitation: pkenroll ca invite")
        return None
    jws = Jws.parse(binding)
    kid, digest = jws.header.get("kid"), _MACS.get(jws.header["alg"])
    if not isinstance(kid, str) or digest is None or "nonce" in jws.header:
        raise malformed("externalAccountBinding needs a kid, an HMAC algorithm and no nonce")
    if jws.header["url"] != request.base + request.path:
        raise malformed("externalAccountBinding is for another URL")
    query = select(schema.invitations.c.mac_key).where(schema.invitations.c.kid == kid)
    mac_key = connection.scalar(query) if re.fullmatch(ID, kid) else None
    if mac_key is None or not hmac.compare_digest(hmac.digest(mac_key, jws.signed, digest), jws.signature):
        raise Problem("unauthorized", "the invitation is unknown to this CA, or its key is wrong")
    if read_jwk(json_object(jws.payload, "the binding's payload"))[1] != thumbprint:
        raise Problem("unauthorized", "externalAccountBinding is for another account key")
    return kid


def _contact(urls: object) -> str:
    urls = [] if urls is None else urls
    if not isinstance(urls, list) or len(urls) > MAX_CONTACTS or not all(isinstance(u, str) for u in urls):
        raise malformed(f"contact is a list of at most {MAX_CONTACTS} URLs")
    for url in urls:
        if not url.lower().startswith("mailto:"):
            raise Problem("unsupportedContact", "only mailto: contacts are supported")
        if not _MAILBOX.fullmatch(url):
            raise Problem("invalidContact", "a mailto: contact holds one address and no header fields")
    return compact(urls)


def _current(connection: Connection, column: str, key: str) -> Account:
    account = find_account(connection, column, key)
    if account is None:
        raise Problem("accountDoesNotExist", "this key has no account")
    return account


def _reply(request: Request, account: Account, status: int = 200) -> Reply:
    url = f"{request.base}/account/{account.id}"
    document = {"status": account.status, "contact": json.loads(account.contact), "orders": f"{url}/orders"}
    if account.binding:
        document["externalAccountBinding"] = json.loads(account.binding)
    return Reply(document, status, {"Location": url})


def _check_owner(account: Account, account_id: str) -> None:
    if account.id != account_id:
        raise Problem("unauthorized", "this is another account's resource")


def update(request: Request, account_id: str) -> Reply:
    account, payload = signed(request)
    _check_owner(account, account_id)
    asked = json_object(payload, "the payload") if payload else {}
    changes = {}
    if asked.get("contact") is not None:
        changes["contact"] = _contact(asked["contact"])
    if asked.get("status") == "deactivated":
        changes["status"] = "deactivated"
    if not changes:
        return _reply(request, account)
    with acting_as(request.ca, account, changes_policy="status" in changes) as connection:
        _change(connection, account, changes)
        if "status" in changes:
            order_state.cancel_orders(request.ca, connection, account.id)
        event = "account_deactivated" if "status" in changes else "contact_changed"
        audit.record(connection, request.ca.now(), event, account=account.id)
        return _reply(request, _current(connection, "id", account.id))


def _change(connection: Connection, account: Account, changes: dict[str, Any]) -> None:
    same = (
        accounts.c.id == account.id,
        accounts.c.thumbprint == account.thumbprint,
        accounts.c.status == "valid",
    )
    if not connection.execute(accounts.update().where(*same).values(changes)).rowcount:
        raise Problem("unauthorized", "the account's key or status has just changed")


def key_change(request: Request) -> Reply:
    """Section 7.3.5."""
    outer = envelope(request)
    account = by_account(request, outer)
    inner = Jws.parse(json_object(outer.payload, "the payload"))
    key, thumbprint = read_jwk(inner.header.get("jwk"))
    inner.verify(key)
    if "nonce" in inner.header or inner.header["url"] != outer.header["url"]:
        raise malformed("the inner JWS needs the outer one's url, and no nonce")
    asked = json_object(inner.payload, "the inner payload")
    if asked.get("account") != outer.header["kid"] or read_jwk(asked.get("oldKey"))[1] != account.thumbprint:
        raise malformed("the inner JWS must name this account and its present key")
    try:
        if thumbprint != account.thumbprint:
            with acting_as(request.ca, account, changes_policy=True) as connection:
                _change(connection, account, {"thumbprint": thumbprint, "spki": key.spki})
                # With these, the change can be repeated on a restored backup.
                details = {
                    "account": account.id,
                    "old_thumbprint": account.thumbprint,
                    "thumbprint": thumbprint,
                    "public_key": b64(key.spki),
                }
                audit.record(connection, request.ca.now(), "account_key_changed", **details)
            return _reply(request, account)
    except exc.IntegrityError:
        pass
    with request.ca.database.reading() as connection:
        holder = f"{request.base}/account/{_current(connection, 'thumbprint', thumbprint).id}"
    raise Problem("malformed", "the new key already has an account", 409, {"Location": holder})


def orders(request: Request, account_id: str, after: str | None) -> Reply:
    """Section 7.1.2.1."""
    _check_owner(fetching(request), account_id)
    row = schema.orders.c
    query = select(row.id).where(row.account == account_id, row.id > (after or ""), row.status != "invalid")
    with request.ca.database.reading() as connection:
        ids = connection.scalars(query.order_by(row.id).limit(ORDERS_PER_PAGE)).all()
    headers = {}
    if len(ids) == ORDERS_PER_PAGE:
        headers["Link"] = f'<{request.base}/account/{account_id}/orders?after={ids[-1]}>;rel="next"'
    return Reply({"orders": [f"{request.base}/order/{each}" for each in ids]}, headers=headers)
