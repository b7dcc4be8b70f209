"""Errors for the operator, and problem documents (RFC 8555 section 6.7) for clients."""

from typing import Any

_PREFIX = "urn:ietf:params:acme:error:"
_STATUS = {
    "alreadyReplaced": 409,
    "externalAccountRequired": 403,
    "orderNotReady": 403,
    "rateLimited": 429,
    "serverInternal": 500,
    "unauthorized": 403,
}
MAX_DETAIL_CHARACTERS = 600


class AuthorityError(Exception):
    exit_status = 1


class UsageError(AuthorityError):
    """What the operator asked for, or configured, is wrong."""

    exit_status = 2


class Unavailable(AuthorityError):
    """The database cannot be reached, or cannot be written, just now."""

    exit_status = 75


class Problem(Exception):
    """A refusal. `members` go into the problem document, `headers` into the response."""

    def __init__(
        self,
        kind: str,
        detail: str,
        status: int | None = None,
        headers: dict[str, str] | None = None,
        **members: Any,
    ) -> None:
        super().__init__(detail)
        self.kind = kind
        self.status = status or _STATUS.get(kind, 400)
        self.headers = headers or {}
        self.document = {
            "type": _PREFIX + kind,
            "detail": detail[:MAX_DETAIL_CHARACTERS],
            "status": self.status,
            **members,
        }


def malformed(detail: str) -> Problem:
    return Problem("malformed", detail)


def not_found(what: str) -> Problem:
    return Problem("malformed", f"there is no such {what}", 404)


def try_later(detail: str, seconds: int = 5) -> Problem:
    return Problem("serverInternal", detail, 503, {"Retry-After": str(seconds)})
