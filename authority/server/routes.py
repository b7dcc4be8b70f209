"""Every URL of the CA. Clients store them, so none may change."""

import re
from collections.abc import Callable
from typing import NamedTuple

from ..acme import accounts, challenges, directory, issuance, orders, renewal, revocation
from ..acme.request import Reply
from ..errors import not_found
from ..wire import ID
from . import attestation, crls, health

_GET = ("GET", "HEAD")
# RFC 8555 section 6.3: the directory and newNonce take POST-as-GET too.
_EITHER = (*_GET, "POST")
_PART = f"/order/({ID})/(0|[1-9][0-9]?)"


class Route(NamedTuple):
    name: str
    pattern: str
    handler: Callable[..., Reply]
    methods: tuple[str, ...] = ("POST",)
    is_signed: bool = True


_ROUTES = (
    Route("new-nonce", "/new-nonce", directory.new_nonce, _EITHER),
    Route("new-order", "/new-order", orders.new_order),
    Route("authorization", _PART, challenges.authorization),
    Route("challenge", _PART + "/([a-z0-9-]{1,20})", challenges.challenge),
    Route("finalize", f"/order/({ID})/finalize", issuance.finalize),
    Route("certificate", "/certificate/([0-9a-f]{32})", issuance.certificate),
    Route("order", f"/order/({ID})", challenges.order),
    Route("directory", "/directory", directory.directory, _EITHER),
    Route("renewal-info", "/renewal-info/([^/]{1,200})", renewal.information, _GET),
    Route("new-account", "/new-account", accounts.new_account),
    Route("account", f"/account/({ID})", accounts.update),
    Route("orders", rf"/account/({ID})/orders(?:\?after=({ID}))?", accounts.orders),
    Route("key-change", "/key-change", accounts.key_change),
    Route("revoke-cert", "/revoke-cert", revocation.revoke),
    Route("crl", r"/crl/([0-9]{1,6})\.crl", crls.of_issuer, _GET),
    Route("root-crl", r"/crl/(ca-[0-9a-f]{16})\.crl", crls.of_root, _GET),
    Route("health", "/health", health.answer, _GET),
    Route("attestation", "/attestation/([a-z0-9/-]{1,40})", attestation.answer, is_signed=False),
)
_COMPILED = [(re.compile(route.pattern), route) for route in _ROUTES]


def find(path: str) -> tuple[Route, tuple[str, ...]]:
    for pattern, route in _COMPILED:
        if match := pattern.fullmatch(path):
            return route, match.groups()
    raise not_found("resource; the directory is at /directory")
