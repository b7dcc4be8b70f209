"""The directory and newNonce (RFC 8555 sections 7.1.1 and 7.2)."""

from typing import Any

from ..policy import needs_invitation
from .request import Reply, Request

_RESOURCES = {
    "newNonce": "/new-nonce",
    "newAccount": "/new-account",
    "newOrder": "/new-order",
    "revokeCert": "/revoke-cert",
    "keyChange": "/key-change",
    "renewalInfo": "/renewal-info",
}


def directory(request: Request) -> Reply:
    settings = request.ca.settings
    with request.ca.database.reading() as connection:
        by_invitation = needs_invitation(request.ca, connection)
    meta: dict[str, Any] = {
        "externalAccountRequired": by_invitation,
        "attestation": f"{request.base}/attestation",
        "popSupported": "pk-01" in settings.proofs or "pop-01" in settings.proofs,
        "profiles": {name: profile.description for name, profile in settings.profiles.items()},
    }
    if settings.terms_of_service:
        meta["termsOfService"] = settings.terms_of_service
    return Reply({name: request.base + path for name, path in _RESOURCES.items()} | {"meta": meta})


def new_nonce(_request: Request) -> Reply:
    """The server adds the nonce, as it does to the reply to every POST."""
    return Reply(status=204)
