"""What a handler is given, what it returns, and the authentication in between (RFC 8555 section 6)."""

import contextlib
import functools
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Row, bindparam, select

from ..context import Authority
from ..crl import RevocationLists
from ..errors import Problem, malformed
from ..pki import publickeys
from ..pki.publickeys import PublicKey
from ..storage.activity import Activity
from ..storage.schema import accounts, invitations
from ..storage.statements import Prepared
from ..validation.workers import Workers
from ..wire import ID, binary, json_object
from .clock_watch import ClockWatch
from .jws import Jws, read_jwk
from .nonces import LocalNonces, SharedNonces
from .rate_limits import Rate

_KID = re.compile(f"https://[^/]+/account/({ID})")
_ACCOUNTS = select(accounts, invitations.c.patterns).outerjoin(
    invitations, accounts.c.invitation == invitations.c.kid
)
_ACCOUNT_BY = {
    name: Prepared(_ACCOUNTS.where(accounts.c[name] == bindparam("key"))) for name in ("id", "thumbprint")
}
_account_key = functools.lru_cache(1024)(publickeys.parse)

Account = Row[Any]


class Service:
    """What the requests to one running CA share."""

    def __init__(self, ca: Authority, url: str) -> None:
        self.ca = ca
        self.url = url
        self.clock = ClockWatch(ca)
        self.nonces = SharedNonces(ca.database) if ca.database.is_shared else LocalNonces()
        self.crls = RevocationLists(ca)
        self.validators = Workers()
        self.relay = None
        if ca.settings.email:
            from ..validation.mail_relay import Relay  # it needs an extra

            self.relay = Relay(ca.settings.email)
        self.activity = Activity()
        self.new_accounts = Rate(ca.settings.limits.accounts_per_address, "new accounts from one address")
        self.new_orders = Rate(ca.settings.limits.orders_per_account, "new orders from one account")


@dataclass
class Subject:
    """Who signed a request, and which identifiers it is about, as far as its handler has found out."""

    account: str | None = None
    payload: bytes = b""
    names: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """`base` is the CA's URL as this client spells it; `path` includes the query."""

    service: Service
    base: str
    path: str
    address: str
    body: bytes
    subject: Subject = field(default_factory=Subject)

    @property
    def ca(self) -> Authority:
        return self.service.ca


@dataclass(frozen=True)
class Reply:
    """A dict is sent as JSON; bytes need their `content_type`."""

    body: dict[str, Any] | bytes = b""
    status: int = 200
    headers: dict[str, str] = field(default_factory=dict)
    content_type: str = "application/json"


def find_account(connection: Connection, column: str, key: str) -> Account | None:
    account: Account | None = _ACCOUNT_BY[column].first(connection, key=key)
    return account


def patterns_of(account: Account) -> list[str]:
    return list(json.loads(account.patterns or "[]"))


def envelope(request: Request) -> Jws:
    """The request's JWS, checked in all but its signature."""
    jws = Jws.parse(json_object(request.body, "the request"))
    _spend_nonce(request, jws.header)
    jws.check_algorithm()
    if jws.header["url"] != request.base + request.path:
        raise Problem("unauthorized", f"the url in the JWS must be {request.base}{request.path}")
    return jws


def by_key(jws: Jws) -> tuple[PublicKey, str]:
    """Authenticate by the key in the header. Returns it and its thumbprint."""
    key, thumbprint = read_jwk(jws.header.get("jwk"))
    jws.verify(key)
    return key, thumbprint


def by_account(request: Request, jws: Jws) -> Account:
    kid = jws.header.get("kid")
    if not isinstance(kid, str):
        raise malformed("this request needs a kid, which is the account's URL")
    match = _KID.fullmatch(kid)
    with request.ca.database.reading() as connection:
        account = match and find_account(connection, "id", match[1])
    if account is None:
        raise Problem("accountDoesNotExist", "this CA has no account at that URL")
    jws.verify(_account_key(account.spki))
    request.subject.account, request.subject.payload = account.id, jws.payload
    return in_good_standing(account)


def signed(request: Request) -> tuple[Account, bytes]:
    """The account that signed the request, and the payload exactly as it was signed."""
    jws = envelope(request)
    return by_account(request, jws), jws.payload


def fetching(request: Request) -> Account:
    account, payload = signed(request)
    if payload:
        raise malformed("this resource takes only POST-as-GET, which has an empty payload")
    return account


def in_good_standing(account: Account) -> Account:
    if account.status != "valid":
        raise Problem("unauthorized", f"this account is {account.status}", 401)
    return account


@contextlib.contextmanager
def acting_as(ca: Authority, account: Account, changes_policy: bool = False) -> Iterator[Connection]:
    """A transaction under the policy lock, in which the account is still open and still has its key."""
    with ca.database.writing() as connection:
        ca.database.lock_policy(connection, changes_policy)
        current = find_account(connection, "id", account.id)
        if current is None or in_good_standing(current).thumbprint != account.thumbprint:
            raise Problem("unauthorized", "the account's key has just changed")
        yield connection


def _spend_nonce(request: Request, header: dict[str, Any]) -> None:
    """Section 6.5: a nonce is spent by appearing in a request, whatever becomes of that request."""
    if "nonce" in header:
        binary(header, "nonce")
        if request.service.nonces.spend(header["nonce"]):
            return
    raise Problem("badNonce", "the nonce is missing, spent or stale; use the one in this response")
