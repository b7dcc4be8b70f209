"""An ACME account (RFC 8555, section 7.3)."""

import json

from ..errors import ConfigError
from . import jws
from .replies import Problem, quoted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import SigningKey

    from .replies import Json, Response
    from .session import Session


class Account:
    """The account of `key`, which the caller has already stored. Its URL is kept in the session's notes.

    `invitation` is the (kid, secret) of an external account binding. `is_new` says that the key was only
    just made, which saves asking whether the CA knows it. `note` is the name under which the URL is kept.
    """

    def __init__(
        self,
        session: "Session",
        key: "SigningKey",
        invitation: "tuple[str, bytes] | None" = None,
        agree_tos: bool = False,
        contacts: "list[str] | None" = None,
        is_new: bool = False,
        note: str = "account",
    ) -> None:
        self.session = session
        self.key = key
        self.invitation = invitation
        self.note = note
        self._agree_tos = agree_tos
        self._contacts = contacts
        self._is_new = is_new

    async def url(self) -> str:
        """Find the account, or create it."""
        url: "str | None" = self.session.notes.get(self.note)
        if url is None:
            # A lost reply may have spent the invitation on an account that exists.
            url = None if self._is_new else await self.find(self.key)
            self._is_new = False
            url = url or await self._create()
            self.session.notes.set(**{self.note: url})
        return url

    async def post(self, action: str, url: str, payload: bytes = b"") -> "Response":
        """An empty payload is POST-as-GET."""
        return await self.session.post(action, url, payload, self.key, await self.url())

    async def look_up(self, key: "SigningKey") -> "Response | None":
        """The reply that holds this key's account, if it has one."""
        url = await self.session.endpoint("newAccount")
        try:
            return await self.session.post(
                "the CA refused the account", url, b'{"onlyReturnExisting":true}', key, None
            )
        except Problem as problem:
            if problem.kind == "accountDoesNotExist":
                return None
            raise

    async def find(self, key: "SigningKey") -> "str | None":
        found = await self.look_up(key)
        if found is None:
            return None
        status = found.json().get("status", "valid")
        if status != "valid":
            raise Problem(
                "the CA refused the account", {"type": "unauthorized", "detail": f"the account is {status}"}
            )
        return found.location()

    async def update(self, changes: "Json") -> "Json":
        """Change the contacts or the status (sections 7.3.2 and 7.3.6), and return the account object."""
        payload = json.dumps(changes).encode() if changes else b""
        return (await self.post("the CA did not update the account", await self.url(), payload)).json()

    async def roll_over(self, new_key: "SigningKey") -> None:
        """Section 7.3.5."""
        url = await self.session.endpoint("keyChange")
        request = json.dumps({"account": await self.url(), "oldKey": json.loads(jws.jwk(self.key))}).encode()
        await self.post(
            "the CA did not change the account key", url, jws.signed(new_key, url, request, None, None)
        )
        self.key = new_key

    async def _create(self) -> str:
        url = await self.session.endpoint("newAccount")
        terms = await self.session.meta("termsOfService")
        if terms and not self._agree_tos:
            raise ConfigError(
                f"the CA has terms of service: {quoted(terms)}\nRead them, then pass --agree-tos"
            )
        request: "Json" = {}
        if self._agree_tos:
            request["termsOfServiceAgreed"] = True
        if self._contacts:
            request["contact"] = self._contacts
        if self.invitation:
            request["externalAccountBinding"] = json.loads(
                jws.account_binding(self.key, url, *self.invitation)
            )
        payload = json.dumps(request).encode()
        url = (await self.session.post("the CA refused the account", url, payload, self.key, None)).location()
        self.session.notes.set(**{self.note: url, "redeemed": self.invitation[0] if self.invitation else ""})
        return url
