"""base64url, JSON and times, read strictly: each value has one meaning, or it is refused."""

import base64
import json
import secrets
import time
from typing import Any

from .errors import malformed

MAX_JSON_DEPTH = 16
ID = "[A-Za-z0-9_-]{22}"


def b64(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unb64(text: object) -> bytes:
    """Raises ValueError for padding, white space, other characters or spare bits."""
    if not isinstance(text, str):
        raise ValueError("it is not a string")
    try:
        data = base64.urlsafe_b64decode(text + "==")
        if b64(data) == text:
            return data
    except ValueError:
        pass
    raise ValueError("it is not unpadded base64url")


def binary(document: dict[str, Any], member: str) -> bytes:
    try:
        return unb64(document.get(member))
    except ValueError as error:
        raise malformed(f"{member} is missing or wrong: {error}") from None


def new_id() -> str:
    """128 random bits. It starts with a letter, so that no command line takes it for an option."""
    while not (text := secrets.token_urlsafe(16))[0].isalpha():
        pass
    return text


def _unique(members: list[tuple[str, Any]]) -> dict[str, Any]:
    document = dict(members)
    if len(document) != len(members):
        raise ValueError("a member appears twice")
    return document


def _no_constant(name: str) -> None:
    raise ValueError(f"{name} is not a number")


_DECODER = json.JSONDecoder(object_pairs_hook=_unique, parse_constant=_no_constant)


def _check_depth(value: Any, left: int) -> None:
    if isinstance(value, dict | list):
        if not left:
            raise RecursionError
        for inner in value.values() if isinstance(value, dict) else value:
            _check_depth(inner, left - 1)


def json_object(data: bytes, what: str) -> dict[str, Any]:
    try:
        document = _DECODER.decode(data.decode())
        _check_depth(document, MAX_JSON_DEPTH)
    except ValueError as error:
        raise malformed(f"{what} is not valid JSON: {error}") from None
    except RecursionError:
        raise malformed(f"{what} is nested more than {MAX_JSON_DEPTH} deep") from None
    if not isinstance(document, dict):
        raise malformed(f"{what} is not a JSON object")
    return document


def compact(document: object) -> str:
    return json.dumps(document, separators=(",", ":"))


def timestamp(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
