"""Orders, authorizations and challenges as clients see them (RFC 8555 section 7.1)."""

from typing import Any

from ..order_state import UNSETTLED, Challenge, Order
from ..pki.proofs import PK01, PK01_05
from ..wire import timestamp
from .request import Reply

POLL = {"Retry-After": "1"}


def order_reply(base: str, order: Order, status: int = 200) -> Reply:
    url = f"{base}/order/{order.id}"
    document = {
        "status": order.status,
        "expires": timestamp(order.expires),
        "identifiers": [each.identifier.document() for each in order.authorizations],
        "authorizations": [f"{url}/{position}" for position in range(len(order.authorizations))],
        "finalize": f"{url}/finalize",
        "profile": order.profile,
        **order.echoed,
    }
    if order.key:
        document["public_key" if order.dialect == PK01_05.name else "popKey"] = order.key
    if order.dialect == PK01.name:
        document["popKeyAccepted"] = True
    if order.error:
        document["error"] = order.error
    if order.serial:
        document["certificate"] = f"{base}/certificate/{order.serial}"
    return Reply(document, status, {"Location": url})


def authorization_reply(base: str, order: Order, position: str) -> Reply:
    authorization = order.authorization(position)
    url = f"{base}/order/{order.id}/{position}"
    # Once it has settled, an authorization lists only the challenges that took part.
    listed = [
        each
        for each in authorization.challenges
        if authorization.status == "pending" or each.status not in UNSETTLED
    ]
    document: dict[str, Any] = {
        "identifier": authorization.identifier.base.document(),
        "status": authorization.status,
        "expires": timestamp(order.expires),
        "challenges": [_challenge(url, order, each) for each in listed],
    }
    if authorization.identifier.is_wildcard:
        document["wildcard"] = True
    return Reply(document, headers=POLL if any(each.status == "processing" for each in listed) else {})


def challenge_reply(base: str, order: Order, position: str, challenge: Challenge) -> Reply:
    url = f"{base}/order/{order.id}/{position}"
    headers = {"Link": f'<{url}>;rel="up"'} | (POLL if challenge.status == "processing" else {})
    return Reply(_challenge(url, order, challenge), headers=headers)


def _challenge(authorization_url: str, order: Order, challenge: Challenge) -> dict[str, Any]:
    url = f"{authorization_url}/{challenge.type}"
    document = {"type": challenge.type, "url": url, "status": challenge.status, **challenge.shown}
    if challenge.is_proof:
        document["key"] = order.key
        if challenge.material and "challenge_ciphertext" not in document:
            document["popNonce"] = challenge.material
    if challenge.status == "valid":
        document["validated"] = timestamp(challenge.validated)
    if challenge.error:
        document["error"] = challenge.error
    return document
