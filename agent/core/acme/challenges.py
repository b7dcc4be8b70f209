"""Answering an order's challenges: first plan all of them, then send."""

from ..encoding import b64url
from ..errors import ConfigError, EnrollError
from . import checks, jws
from .replies import BadReply, NoChallenge, Problem, member, quoted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..interfaces import Holder
    from .account import Account
    from .polling import Poller
    from .replies import Json
    from .request import Request

ATTESTATION = "device-attest-01"

_OPTIONS = {
    "http-01": "--http-01 or --webroot",
    "dns-01": "--dns-hook",
    "tls-alpn-01": "--tls-alpn-01",
    "email-reply-00": "--email-hook or --email-file",
    ATTESTATION: "--attest",
}


class Answers:
    def __init__(self, account: "Account", holder: "Holder", request: "Request", poller: "Poller") -> None:
        self._account = account
        self._holder = holder
        self._request = request
        self._poller = poller
        self._proofs: "list[tuple[Json, bytes]]" = []
        self._claims: "list[tuple[Json, tuple[str, str], str]]" = []  # challenge, identifier, token
        self._delivery = ""
        self._reason = ""

    def plan(self, declared: "checks.Declared", authorizations: "list[Json]") -> None:
        """Check everything and choose the challenges. Nothing is sent."""
        dialect = declared.dialect
        for authorization in authorizations:
            if checks.authorized(authorization) not in declared.identifiers:
                raise BadReply("an authorization is for an identifier that is not in the order")
            if authorization.get("status") not in ("pending", "valid"):
                raise failure_of(authorization)
        if dialect.challenge:
            for challenge in checks.proof_challenges(declared, authorizations):
                if challenge.get("status") == "pending" and not dialect.delivered:
                    # Not the whole challenge: a board needs the room of its ciphertext for the proof.
                    kept = {"type": dialect.challenge, "url": challenge.get("url")}
                    self._proofs.append((kept, checks.challenge_input(declared, challenge)))
        for authorization in authorizations:
            if authorization["status"] == "pending":
                if dialect.delivered:
                    self._plan_delivery(authorization, dialect.challenge)
                else:
                    self._plan_claim(authorization, dialect.challenge)

    def _plan_claim(self, authorization: "Json", proof_type: str) -> None:
        identifier = checks.authorized(authorization)
        others = {member(c, "type", str): c for c in checks.challenges_of(authorization)}
        if not others:
            # Not a refusal, so the order is kept: the CA's operator may yet approve it.
            raise EnrollError(
                f"the CA offers no challenge for {identifier[1]}.\nAsk its operator to allow or approve it"
            )
        others.pop(proof_type, None)
        if not others or any(challenge.get("status") == "valid" for challenge in others.values()):
            return  # the name is invited, or already validated
        solver = self._request.solver
        for kind in (ATTESTATION if self._request.attest else "", solver.challenge if solver else ""):
            if kind and kind in others:
                self._claims.append((others[kind], identifier, checks.token(others[kind])))
                return
        kinds = quoted(" or ".join(sorted(others)))
        wanted = f"the CA validates {identifier[1]} by {kinds}, and that is not set up."
        options = [_OPTIONS[kind] for kind in sorted(others) if kind in _OPTIONS]
        raise NoChallenge(wanted + ("\nPass " + " or ".join(options) if options else ""))

    def _plan_delivery(self, authorization: "Json", proof_type: str) -> None:
        """The -05 form: one challenge proves the name and the key."""
        challenge = checks.offered(authorization, proof_type)[0]
        solver = self._request.solver
        self._delivery = solver.challenge[: -len("-01")] if solver else ""
        supported = member(challenge, "supported_delivery", list)
        if self._delivery not in supported:
            raise ConfigError(f"the CA takes this proof only by {quoted(supported)}, and that is not set up")
        token = checks.token(challenge, "nonce" if self._delivery == "tls-alpn" else "token")
        self._claims.append((challenge, checks.authorized(authorization), token))

    async def send(self) -> None:
        while self._proofs:
            challenge, value = self._proofs.pop(0)
            payload = b'{"proof":"' + b64url(await self._holder.prove(value)) + b'"}'
            await self._respond(challenge, payload, f"the {challenge['type']} proof failed", True)
            how = "decapsulating its ciphertext" if self._holder.algorithm.is_kem else "signing its nonce"
            self._request.progress(f"{challenge['type']}: proved possession to the CA by {how}")
        responses = []
        for claim in self._claims:  # MicroPython cannot await inside a comprehension
            responses.append(await self._prepare(*claim))
        if self._request.solver and any(claim[0]["type"] != ATTESTATION for claim in self._claims):
            await self._request.solver.ready()
        for challenge, identifier, _ in self._claims:
            payload = responses.pop(0)
            if challenge.get("status") == "pending":  # answer nothing twice
                await self._respond(
                    challenge, payload, f"{challenge['type']} failed for {identifier[1]}", False
                )
                self._request.progress(f"{challenge['type']}: answered for {identifier[1]}")

    async def _prepare(self, challenge: "Json", identifier: "tuple[str, str]", token: str) -> bytes:
        """Publish the answer, or have it made, and return the response to post."""
        key_authorization = token + "." + jws.thumbprint(self._account.key)
        solver = self._request.solver
        if solver is None or challenge["type"] == ATTESTATION:
            return b'{"attObj":"' + b64url(await self._holder.attest(key_authorization)) + b'"}'
        if not self._delivery:
            await solver.present(identifier, token, key_authorization)
            return b"{}"
        name = identifier[1][2:] if identifier[1].startswith("*.") else identifier[1]
        proof = await self._holder.prove((key_authorization + "." + name).encode())
        await solver.deliver(identifier, token, b64url(proof).decode())
        return b'{"delivery":"' + self._delivery.encode() + b'"}'

    async def _respond(self, challenge: "Json", payload: bytes, action: str, wait: bool) -> None:
        url = member(challenge, "url", str)
        response = await self._account.post(action, url, payload)
        state = (
            await self._poller.until_not(("pending", "processing"), url, response)
            if wait
            else response.json()
        )
        if state.get("status") == "invalid" or _has_given_up(state):
            raise Problem(action, state.get("error"))

    async def why_pending(self) -> str:
        """The error of a challenge that the CA is still trying. Raises that of one that it is not."""
        for challenge, identifier, _ in self._claims:
            action = f"{challenge['type']} failed for {identifier[1]}"
            state = (await self._account.post(action, member(challenge, "url", str))).json()
            if _has_given_up(state):
                raise Problem(action, state["error"])
            if state.get("error") and state.get("status") != "valid":
                reason = str(Problem(action, state["error"]))
                if reason != self._reason:
                    self._reason = reason
                    self._request.warn(reason + "; the CA is trying again")
                break
        return self._reason


def _has_given_up(challenge: "Json") -> bool:
    """A CA that retries says `processing` (RFC 8555, section 8.2). smallstep says `pending`, and does not."""
    return challenge.get("status") == "pending" and bool(challenge.get("error"))


def failure_of(authorization: "Json") -> Problem:
    name = quoted(checks.authorized(authorization)[1]) or "the key"
    for challenge in checks.challenges_of(authorization):
        kind = quoted(member(challenge, "type", str))
        if challenge.get("error"):
            return Problem(f"{kind} failed for {name}", challenge["error"])
    return Problem(f"the authorization for {name} is {quoted(authorization.get('status'))}", None)
