"""The settings that `agent.device.provisioning` stores on a board."""

import hashlib
import time
from collections.abc import Sequence
from typing import Any

from agent.core import cbor
from agent.core.errors import ConfigError, Refused
from agent.core.holder.order import check_options

from . import mbedtls
from .bundle import board_key_types

MAX_IDENTIFIERS = 32
MAX_ROOT_BYTES = 6144  # of all roots together: a board parses each one for every connection

_FLOOR_MARGIN = 86400  # this machine's clock may be fast


def _common(
    identifiers: Sequence[str], key_type: str | Sequence[str], *purpose: str | None
) -> dict[str, Any]:
    if not 1 <= len(identifiers) <= MAX_IDENTIFIERS:
        raise ConfigError(f"a board has from 1 to {MAX_IDENTIFIERS} identifiers")
    keys = [
        [name, hashlib.sha256(cbor.dumps([sorted(identifiers), name, *purpose])).digest()[:8]]
        for name in board_key_types(key_type)
    ]
    return {"identifiers": list(identifiers), "key_type": keys[0][0], "purpose": keys[0][1], "keys": keys}


def relayed_settings(
    identifiers: Sequence[str],
    key_type: str | Sequence[str],
    identity: bytes,
    link_key: bytes,
    gateway: tuple[str, int] | None = None,
    uart: dict[str, int] | None = None,
    buffer: int = 256,
) -> dict[str, Any]:
    """The board dials `gateway`, else answers on `uart`, else on its console."""
    where = {"host": gateway[0], "port": gateway[1]} if gateway else {"uart": uart, "buffer": buffer}
    return _common(identifiers, key_type) | {"link": {"identity": identity, "key": link_key, **where}}


def standalone_settings(
    identifiers: Sequence[str],
    key_type: str | Sequence[str],
    directory_url: str,
    roots: Sequence[bytes],
    invitation: tuple[str, bytes] | None = None,
    *,
    agree_tos: bool = False,
    profile: str | None = None,
    ntp: tuple[str, int] | None = None,
    http_01: tuple[str, int] | None = None,
    reserve: int = 0,
) -> dict[str, Any]:
    """`roots` are DER; `reserve` is the board's `tls_reserve`."""
    try:
        check_options(profile, None)
    except Refused as error:
        raise ConfigError(str(error)) from None
    ca = {
        "url": directory_url,
        "roots": _tls_roots(roots),
        "floor": int(time.time()) - _FLOOR_MARGIN,
        "invitation": invitation,
        "agree_tos": agree_tos,
        "profile": profile,
        "ntp": ntp,
        "http_01": http_01,
        "reserve": reserve,
    }
    return _common(identifiers, key_type, directory_url, profile) | {"ca": ca}


def _tls_roots(roots: Sequence[bytes]) -> list[bytes]:
    """mbedTLS refuses to load any other, such as the ML-DSA root that a CA lists beside its HTTPS root."""
    try:
        objections = {root: mbedtls.objection(root) for root in roots}
    except ValueError:
        raise ConfigError("one of the roots is not an X.509 version 3 certificate") from None
    usable = [root for root, objection in objections.items() if not objection]
    if not usable:
        reason = next(iter(objections.values()), "is missing")
        raise ConfigError(
            f"none of the roots can be used by a board's TLS: the first {reason}.\n"
            "Give --trust an RSA or ECDSA root of the CA's HTTPS certificate"
        )
    if sum(map(len, usable)) > MAX_ROOT_BYTES:
        raise ConfigError(
            f"the roots take more than the {MAX_ROOT_BYTES} bytes that a board has for them.\n"
            "Give --trust a file with only the roots of this CA's HTTPS certificate"
        )
    return usable
