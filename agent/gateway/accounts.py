"""The gateway's accounts at the CA. There is one, until the settings hold a later invitation.

An invitation can be redeemed only by a new account, and a name stays with the account that has it. So the
gateway adds an account and keeps the earlier ones: no invitation, right or wrong, costs the fleet a name.
"""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from agent.core.acme.account import Account
from agent.core.acme.replies import Problem, quoted
from agent.core.acme.session import Session
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError, EnrollError
from agent.core.interfaces import Clock
from agent.host.https import Https
from hsm import SigningKey

from . import account_keys
from .errors import AccountRefused
from .events import Report
from .settings import Settings

_T = TypeVar("_T")

_NEEDS_INVITATION = (
    "The CA has no account for the gateway's key, as also happens when it is restored from an older backup. "
    "Put a new invitation in eab_key_file, and restart the gateway"
)
_MAY_RECOVER = (
    "If the gateway has lost that account's key, run `pkenroll ca invite --recover ID`, "
    "put the invitation in eab_key_file, and restart the gateway"
)


class GatewayAccount(Account):
    """Found or created once, however many orders begin together. `may_create` is False for the key of an
    invitation that the settings no longer hold.
    """

    def __init__(self, session: Session, key: SigningKey, settings: Settings, may_create: bool) -> None:
        super().__init__(session, key, settings.invitation, settings.agree_tos, settings.contacts)
        self.has_offered_invitation = False
        self.refusal: AccountRefused | None = None  # of its last try to be created
        self.may_create = may_create
        self._finding = asyncio.Lock()

    async def url(self) -> str:
        async with self._finding:
            return await super().url()

    async def invitation_used(self) -> str | None:
        """The kid of the invitation that the account was made with, if the CA shows one."""
        try:
            protected = (await self.update({}))["externalAccountBinding"]["protected"]
            return str(json.loads(b64url_decode(protected))["kid"])
        except (Problem, KeyError, TypeError, ValueError):
            return None

    async def _create(self) -> str:
        self.has_offered_invitation, self.refusal = True, None
        if not self.may_create:
            self.refusal = AccountRefused("the CA has no account for the key of an earlier invitation")
            raise self.refusal
        if not self._agree_tos and (terms := await self.session.meta("termsOfService")):
            raise ConfigError(
                f"the CA has terms of service: {quoted(terms)}\nRead them, then set agree_tos = true"
            )
        try:
            return await super()._create()
        except Problem as problem:
            if problem.kind not in ("unauthorized", "externalAccountRequired"):
                raise
            self.refusal = AccountRefused(str(problem).partition("\n")[0])
            raise self.refusal from None


class Accounts:
    """`first` is the account of `account_key`."""

    def __init__(self, settings: Settings, http: Https, clock: Clock, report: Report) -> None:
        self._settings = settings
        self._http = http
        self._clock = clock
        self._report = report
        self._redeeming = asyncio.Lock()
        where, invitation = settings.account_key, settings.invitation
        file = Path(where) if os.path.isabs(where) else None
        if file and not os.path.lexists(file):
            account_keys.make_key(file)
            self._warn(f"made a new account key, {file}; a fleet's gateways share it")
        later = account_keys.invitation_keys(file) if file else []
        self._invitation_key = file and invitation and account_keys.invitation_key(file, invitation[0])
        self._may_redeem = invitation is not None and self._invitation_key not in later
        with ExitStack() as self._resources:
            self.first = self._open(where, may_create=True)
            # The one that last got a certificate comes first.
            self._all = [self.first, *(self._open(str(key), key == self._invitation_key) for key in later)]
            self._resources = self._resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    async def order(
        self, enroll: Callable[[GatewayAccount], Awaitable[_T]], preferred: GatewayAccount | None
    ) -> _T:
        """Call `enroll` with each account in turn, for as long as the CA denies that account the names."""
        denials: dict[GatewayAccount, EnrollError] = {}
        while account := self._untried(denials, preferred) or await self._redeem(denials):
            try:
                await account.url()  # before the device is set to work
                result = await enroll(account)
            except EnrollError as error:
                if not _is_denial(error):
                    raise
                denials[account] = error
            else:
                self._all.sort(key=lambda each: each is not account)
                return result
        raise self._explain(denials)

    def _untried(
        self, tried: dict[GatewayAccount, EnrollError], preferred: GatewayAccount | None = None
    ) -> GatewayAccount | None:
        """A later key that got no account is left alone until the settings are read again."""
        usable = (
            each for each in (preferred, *self._all) if each and (each is self.first or not each.refusal)
        )
        return next((account for account in usable if account not in tried), None)

    async def _redeem(self, tried: dict[GatewayAccount, EnrollError]) -> GatewayAccount | None:
        """An account for the invitation in the settings, unless one has been made with it."""
        async with self._redeeming:
            if self._may_redeem and (invitation := self._settings.invitation):
                if (
                    not self.first.has_offered_invitation
                    and await self.first.invitation_used() != invitation[0]
                ):
                    self._add_account()
                self._may_redeem = False
        return self._untried(tried)

    def _add_account(self) -> None:
        if not self._invitation_key:
            self._warn(
                "the account was not made with the invitation in eab_key_file. To redeem that, make another "
                "key in the token or TPM and name it in account_key"
            )
            return
        account_keys.make_key(self._invitation_key)
        self._all.append(self._open(str(self._invitation_key), may_create=True))
        self._warn(
            f"made an account key for the new invitation, {self._invitation_key}; a fleet's gateways share it"
        )

    def _explain(self, denials: dict[GatewayAccount, EnrollError]) -> EnrollError:
        """What each account was told, and the way on."""
        invited = [each.refusal for each in self._all if each.refusal and each.may_create]
        errors = [error for error in denials.values() if not isinstance(error, AccountRefused)]
        lines = list(dict.fromkeys(map(str, errors + invited)))
        if not errors:
            lines.append(_NEEDS_INVITATION)
        elif invited and self._invitation_key and not self.first.refusal:
            lines.append(f"If another gateway has redeemed it, copy its {self._invitation_key.name} here")
        elif any("another account" in line for line in lines):
            lines.append(_MAY_RECOVER)
        return EnrollError("\n".join(lines))

    def _open(self, where: str, may_create: bool) -> GatewayAccount:
        key = account_keys.open_key(where, self._resources)
        session = Session(self._settings.order.ca, self._http, self._clock)
        return GatewayAccount(session, key, self._settings, may_create)

    def _warn(self, detail: str) -> None:
        self._report({"event": "warning", "detail": detail})


def _is_denial(error: EnrollError) -> bool:
    """Whether another account might be given what this one was not."""
    if isinstance(error, Problem):
        return error.kind in ("rejectedIdentifier", "unauthorized")
    return isinstance(error, AccountRefused) or str(error).startswith("the CA validates ")
