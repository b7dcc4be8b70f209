"""Every URL of the CA. Clients store them, so none may change."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ..acme import accounts, challenges, directory, issuance, orders, renewal, revocation
from ..acme.request import Reply
from ..errors import not_found
from ..wire import ID

JOSE = "application/jose+json"
_PART = f"/order/({ID})/(0|[1-9][0-9]?)"


class Route(NamedTuple):
    """A route with a `takes` media type is for POST; the others are for GET and HEAD."""

    name: str
    pattern: str
    handler: Callable[..., Reply]
    takes: str | None = JOSE


_ROUTES = (
    Route("new-nonce", "/new-nonce", directory.new_nonce, None),
    Route("new-order", "/new-order", orders.new_order),
    Route("authorization", _PART, challenges.authorization),
    Route("challenge", _PART + "/([a-z0-9-]{1,20})", challenges.challenge),
    Route("finalize", f"/order/({ID})/finalize", issuance.finalize),
    Route("certificate", "/certificate/([0-9a-f]{32})", issuance.certificate),
    Route("order", f"/order/({ID})", challenges.order),
    Route("directory", "/directory", directory.directory, None),
    Route("renewal-info", "/renewal-info/([^/]{1,200})", renewal.information, None),
    Route("new-account", "/new-account", accounts.new_account),
    Route("account", f"/account/({ID})", accounts.update),
    Route("orders", rf"/account/({ID})/orders(?:\?after=({ID}))?", accounts.orders),
    Route("key-change", "/key-change", accounts.key_change),
    Route("revoke-cert", "/revoke-cert", revocation.revoke),
    Route("crl", r"/crl/([0-9]{1,6})\.crl", revocation.revocation_list, None),
)
_COMPILED = [(re.compile(route.pattern), route) for route in _ROUTES]


def find(path: str) -> tuple[Route, tuple[str, ...]]:
    for pattern, route in _COMPILED:
        if match := pattern.fullmatch(path):
            return route, match.groups()
    raise not_found("resource; the directory is at /directory")
