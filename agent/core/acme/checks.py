"""Everything that is checked in an order and its authorizations before any proof is sent."""

import json

from ..encoding import BASE64URL, b64url_decode, spelt_with
from .replies import BadReply, member, quoted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm.algorithms import Algorithm

    from ..holder.dialects import Dialect
    from .replies import Json

POP = ("pop", "")


class NotAccepted(Exception):
    """The CA made an order, but not one that takes the proof."""


class Declared:
    """What the holder's newOrder bytes say. They are read here, and sent only as the holder wrote them."""

    def __init__(self, dialect: "Dialect", algorithm: "Algorithm", payload: bytes) -> None:
        order = json.loads(payload)
        self.dialect = dialect
        self.algorithm = algorithm
        self.identifiers = [pair(identifier) for identifier in order["identifiers"]]
        self.key: "str | None" = order.get(dialect.key_member)


def pair(identifier: object) -> "tuple[str, str]":
    kind, value = member(identifier, "type", str), member(identifier, "value", str)
    return kind, value.lower() if kind == "dns" else value


def authorized(authorization: "Json") -> "tuple[str, str]":
    """The identifier as the order spells it."""
    kind, value = pair(authorization.get("identifier"))
    wildcard = authorization.get("wildcard") is True and not value.startswith("*.")
    return kind, "*." + value if wildcard else value


def check_order(declared: Declared, order: "Json") -> None:
    echoed = [pair(identifier) for identifier in member(order, "identifiers", list)]
    if declared.dialect.own_authorization and (echoed.count(POP) != 1 or order.get("popKey") != declared.key):
        raise NotAccepted("its order does not repeat the popKey and the pop identifier")
    if sorted(echoed) != sorted(declared.identifiers):
        listed = quoted(", ".join(value for _, value in echoed))
        raise BadReply("the CA's order is for other identifiers than were asked for: " + listed)
    urls = member(order, "authorizations", list)
    if len(urls) > 2 * len(echoed) or not all(isinstance(url, str) for url in urls):
        raise BadReply("the CA's reply has no valid `authorizations`")
    if order.get("popKey") == declared.key:
        declared.key = order.get("popKey")  # a board has no room for both copies
    elif declared.dialect.name == "pk-01":
        raise BadReply("the CA's order holds another popKey than was sent")


def challenges_of(authorization: "Json") -> "list[Json]":
    """A CA that is written in Go gives null for none."""
    return [] if authorization.get("challenges") is None else member(authorization, "challenges", list)


def offered(authorization: "Json", kind: str) -> "list[Json]":
    return [challenge for challenge in challenges_of(authorization) if member(challenge, "type", str) == kind]


def proof_challenges(declared: Declared, authorizations: "list[Json]") -> "list[Json]":
    """The dialect's challenges, each checked to be where the dialect puts it and for our key."""
    dialect = declared.dialect
    if dialect.own_authorization:
        carriers = [a for a in authorizations if authorized(a) == POP]
        if len(carriers) != 1 or len(member(carriers[0], "challenges", list)) != 1:
            raise NotAccepted("its order does not have one pop authorization with one challenge")
    else:
        carriers = authorizations
    found = [offered(authorization, dialect.challenge) for authorization in carriers]
    if not any(found):
        raise NotAccepted(f"its order has no {dialect.challenge} challenge")
    if any(len(challenges) != 1 for challenges in found):
        raise BadReply(f"an authorization does not have exactly one {dialect.challenge} challenge")
    if not dialect.delivered and any(challenges[0].get("key") != declared.key for challenges in found):
        raise BadReply(f"a {dialect.challenge} challenge is for another key than the order's")
    return [challenges[0] for challenges in found]


def challenge_input(declared: Declared, challenge: "Json") -> bytes:
    """The nonce or the ciphertext, whichever our key can answer (section 4.2)."""
    algorithm = declared.algorithm
    wanted, other = (
        ("challenge_ciphertext", "popNonce") if algorithm.is_kem else ("popNonce", "challenge_ciphertext")
    )
    if wanted not in challenge or other in challenge:
        raise BadReply(f"a challenge for this {algorithm.name} key must have `{wanted}` and no `{other}`")
    version = challenge.get("kdf_version", 1)
    if type(version) is not int or version != 1:
        raise BadReply(f"the CA asks for kdf_version {quoted(repr(version))}; only version 1 is defined")
    try:
        value = b64url_decode(member(challenge, wanted, str))
    except ValueError:
        raise BadReply(f"the CA's `{wanted}` is not base64url") from None
    size = algorithm.ciphertext_size
    shortest, longest = (size, size) if algorithm.is_kem else declared.dialect.nonce_sizes
    if not shortest <= len(value) <= longest:
        expected = str(shortest) if shortest == longest else f"{shortest} to {longest}"
        raise BadReply(f"the CA's `{wanted}` has {len(value)} bytes, not {expected}")
    return value


def token(challenge: "Json", name: str = "token") -> str:
    """It becomes a file name and part of a signed message, so it must be what RFC 8555 promises."""
    value = member(challenge, name, str)
    if not spelt_with(value, BASE64URL, 22, 128):
        raise BadReply(f"the CA's `{name}` is not 22 to 128 base64url characters")
    return value
