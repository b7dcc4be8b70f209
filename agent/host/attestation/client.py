"""The attestation CA's routes, which its ACME directory names as `meta.attestation`."""

import json
from collections.abc import Sequence
from typing import Any

from agent.core.acme.interfaces import Http
from agent.core.acme.replies import BadReply, Problem, member
from agent.core.acme.session import Session
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError, TryLater
from agent.core.identifiers import split

from ..clock import SystemClock
from .identity import encode

MAX_CHAIN = 4


async def post(http: Http, directory_url: str, route: str, document: dict[str, Any]) -> dict[str, Any]:
    base = await Session(directory_url, http, SystemClock()).meta("attestation")
    if not isinstance(base, str):
        raise ConfigError(
            f"{directory_url} issues no attestation certificates.\n"
            "Get one from a CA that does: pkenroll attestation certify"
        )
    response = await http.request("POST", f"{base}/v1/{route}", json.dumps(document).encode())
    if response.status == 200:
        return response.json()
    try:
        reason = response.json()
    except BadReply:
        reason = {"detail": f"HTTP {response.status}"}
    problem = Problem("cannot get an attestation certificate", reason)
    if response.status == 429 or response.status >= 500:
        raise TryLater(str(problem))
    raise problem


def binary(document: dict[str, Any], name: str) -> bytes:
    return _decode(member(document, name, str))


def chain(document: dict[str, Any]) -> list[bytes]:
    x5c = member(document, "x5c", list)
    if not 1 <= len(x5c) <= MAX_CHAIN:
        raise BadReply(f"the CA's reply does not have 1 to {MAX_CHAIN} certificates")
    return [_decode(str(each)) for each in x5c]


def _decode(text: str) -> bytes:
    try:
        return b64url_decode(text)
    except ValueError:
        raise BadReply("the CA's reply holds a value that is not base64url") from None


async def certify_remotely(
    directory_url: str, http: Http, token: str, spki: bytes, identifiers: Sequence[str], replace: bool = False
) -> list[bytes]:
    """The chain for a board's or token's attestation key, on the authority of a flashing station's token."""
    request = {
        "token": token,
        "publicKey": encode(spki),
        "identifiers": [{"type": kind, "value": value} for kind, value in map(split, identifiers)],
        "replace": replace,
    }
    return chain(await post(http, directory_url, "certify", request))
