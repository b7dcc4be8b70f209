"""The check on an order that a device wrote, before the fleet's account signs it.

The account may be allowed every name of the fleet. This is what keeps a stolen device to its own.
"""

import json
from collections.abc import Sequence
from typing import Any

from agent.core.encoding import BASE64URL, spelt_with
from agent.core.holder.dialects import Dialect

from ..errors import DeviceError

MAX_KEY_TEXT = 8192  # twice an ML-DSA-87 key in base64url


def check_order(
    payload: bytes, identifiers: Sequence[str], dialect: Dialect, profile: str | None, replaces: str | None
) -> None:
    """Raise unless the order has what was asked for and nothing else, in a form with only one reading."""
    try:
        order = json.loads(payload.decode(), object_pairs_hook=_without_repeats)
        named = order.pop("identifiers")
    except (ValueError, RecursionError, AttributeError, KeyError, TypeError):
        raise DeviceError("the device wrote an order that cannot be read") from None
    entitled = [*identifiers, "pop:"] if dialect.own_authorization else identifiers
    if named != [dict(zip(("type", "value"), text.split(":", 1), strict=False)) for text in entitled]:
        raise DeviceError("the device wrote an order for identifiers other than those of its link key")
    if dialect.key_member and not spelt_with(order.pop(dialect.key_member, None), BASE64URL, 1, MAX_KEY_TEXT):
        raise DeviceError("the device wrote an order without a key")
    asked = {"profile": profile, "replaces": replaces}
    if order != {name: value for name, value in asked.items() if value}:
        raise DeviceError("the device wrote an order with other options than it was given")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise ValueError("a member is repeated")
    return members
