"""A CA's replies, and the checked reading of what is in them."""

import json

from ..errors import ConfigError, EnrollError, TryLater

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeAlias, TypeVar

    Json: TypeAlias = dict[str, Any]
    T = TypeVar("T")

MAX_DETAIL = 400  # characters of a CA's own words in one of our errors
MAX_SUBPROBLEMS = 10

_ERROR_PREFIX = "urn:ietf:params:acme:error:"
_ADVICE = {
    "badSignatureAlgorithm": "Pass an RSA key with --account-key.",
    "badPoP": "The CA did not accept the proof for this key; check the key and its back end.",
    "externalAccountRequired": "Ask its operator for an invitation; pass --eab-kid and --eab-key-file.",
}


class ReplyLost(TryLater):
    """The connection failed after the request may have arrived. Look before acting again."""


class NotYetValid(TryLater):
    """The certificate is issued, and starts after `retry_after` seconds. A later run installs it."""


class BadReply(EnrollError):
    """The CA broke the protocol. With `keeps_order`, another order would only waste another certificate."""

    keeps_order = False


class NoChallenge(ConfigError):
    """The CA validates a name only in ways that are not set up."""


class Problem(EnrollError):
    """The CA refused (RFC 8555, section 6.7). `kind` is the short type, such as `badPoP`."""

    def __init__(self, action: str, document: object) -> None:
        self.kind, text = _describe(document)
        found = document.get("subproblems") if isinstance(document, dict) else None
        self.subproblems = [_describe(p) for p in found[:MAX_SUBPROBLEMS]] if isinstance(found, list) else []
        more = [reason for _, reason in self.subproblems]
        # A subproblem may be the problem again, with its identifier in front.
        reasons = "; ".join(more if any(reason.endswith(text) for reason in more) else [text] + more)
        advice = "\n" + _ADVICE[self.kind] if self.kind in _ADVICE else ""
        super().__init__(f"{action}: {reasons}{advice}")


def quoted(text: object) -> str:
    """Someone else's words, cut to one short line without control characters."""
    line = " ".join(str(text)[:MAX_DETAIL].split())
    # Slices, because MicroPython keeps for good each different character that iterating gives.
    characters = (line[at : at + 1] for at in range(len(line)))
    return "".join("?" if ord(c) < 32 or 127 <= ord(c) < 160 else c for c in characters)


def _describe(document: object) -> "tuple[str, str]":
    if not isinstance(document, dict):
        return "", "the CA gave no reason"
    kind = quoted(document.get("type", "")).replace(_ERROR_PREFIX, "")
    text = quoted(document.get("detail") or document.get("title") or "no detail")
    about = document.get("identifier")
    if isinstance(about, dict):
        text = quoted(about.get("value")) + ": " + text
    return kind, f"{text} ({kind})" if kind else text


class Response:
    """`headers` has lower-case names, with repeated headers joined by commas."""

    def __init__(self, status: int, headers: "dict[str, str]", body: bytes) -> None:
        self.status = status
        self.headers = headers
        self.body = body

    def json(self) -> "Json":
        try:
            document = json.loads(self.body)
        except (ValueError, RuntimeError):  # the second is nesting deeper than the stack
            document = None
        if not isinstance(document, dict):
            raise BadReply("the CA's reply is not a JSON object")
        return document

    def location(self) -> str:
        if "location" not in self.headers:
            raise BadReply("the CA's reply has no Location header")
        return self.headers["location"]

    def links(self, relation: str) -> "list[str]":
        found = []
        for link in self.headers.get("link", "").split("<")[1:]:
            parts = link.split(">", 1)
            if "rel=" + relation in parts[-1].replace('"', "").replace(" ", "").rstrip(",").split(";"):
                found.append(parts[0])
        return found


def resolve(base: str, reference: str) -> str:
    """The URL that a header's reference means (RFC 3986, section 5.2)."""
    reference = reference.strip().split("#")[0]
    if ":" in reference.split("/")[0].split("?")[0]:
        return reference
    if reference.startswith("//"):
        return "https:" + reference
    if reference[:1] in ("", "?"):
        return base.split("?")[0] + reference if reference else base
    parts = base.split("?")[0].split("/")
    path = reference.split("?")[0]
    segments = [] if path[0] == "/" else parts[3:-1]
    for segment in path.lstrip("/").split("/"):
        if segment == "..":
            segments = segments[:-1]
        elif segment != ".":
            segments.append(segment)
    if segment in (".", ".."):
        segments.append("")
    return "/".join(parts[:3] + segments) + reference[len(path) :]


def member(document: object, name: str, kind: "type[T]") -> "T":
    value = document.get(name) if isinstance(document, dict) else None
    if not isinstance(value, kind):
        raise BadReply(f"the CA's reply has no valid `{name}`")
    return value
