"""The gateway's accounts at the CA, which many orders use at once.

There is one, until the settings hold a later invitation: see `agent.core.acme.invitations`.
"""

import asyncio
import os
from contextlib import ExitStack
from pathlib import Path

from agent.core.acme import invitations
from agent.core.acme.account import Account
from agent.core.acme.notes import Notes
from agent.core.acme.replies import Problem, quoted
from agent.core.acme.request import Request
from agent.core.acme.session import Session
from agent.core.errors import ConfigError, EnrollError
from agent.core.interfaces import Holder
from hsm import SigningKey

from ..events import Report
from ..settings import Settings
from . import account_keys

_NEEDS_INVITATION = (
    "The CA has no account for the gateway's key, as also happens when it is restored from an older backup. "
    "Put a new invitation in eab_key_file, and restart the gateway"
)
_MAY_RECOVER = (
    "If the gateway has lost that account's key, run `pkenroll ca invite --recover ID`, "
    "put the invitation in eab_key_file, and restart the gateway"
)


class GatewayAccount(Account):
    """Found or created once, however many orders begin together."""

    def __init__(self, session: Session, key: SigningKey, settings: Settings, place: str) -> None:
        super().__init__(session, key, settings.invitation, settings.agree_tos, settings.contacts, note=place)
        self._finding = asyncio.Lock()

    async def url(self) -> str:
        async with self._finding:
            return await super().url()

    async def _create(self) -> str:
        if not self._agree_tos and (terms := await self.session.meta("termsOfService")):
            raise ConfigError(
                f"the CA has terms of service: {quoted(terms)}\nRead them, then set agree_tos = true"
            )
        return await super()._create()


class GatewayAccounts:
    def __init__(self, settings: Settings, session: Session, report: Report) -> None:
        self._settings = settings
        self._session = session
        self._report = report
        self._redeeming = asyncio.Lock()
        self._invitation_trouble = ""  # once there is one, it is not offered again until a restart
        where = settings.account_key
        self._file = file = Path(where) if os.path.isabs(where) else None
        if file and not os.path.lexists(file):
            account_keys.make_key(file)
            self._warn(f"made a new account key, {file}; a fleet's gateways share it")
        later = account_keys.invitation_keys(file) if file else []
        with ExitStack() as self._resources:
            self._known: list[Account] = [self._open(str(place)) for place in (where, *later)]
            self._resources = self._resources.pop_all()

    def close(self) -> None:
        self._resources.close()

    async def enroll(self, holder: Holder, request: Request, notes: Notes) -> list[bytes]:
        """`notes` also keeps which account the CA accepted, so that the order is resumed by that one."""
        known = sorted(self._known, key=lambda account: account.note != notes.get("account"))
        turns = _Turns(known, self)
        try:
            chain = await turns.enroll(holder, request, notes)
        except EnrollError as error:
            raise self._with_advice(error) if invitations.denies_account(error) else error from None
        finally:
            notes.set(account=turns.known[0].note)
        self._known.sort(key=lambda account: account is not turns.known[0])
        return chain

    async def redeem(self, tried: list[Account]) -> Account | None:
        """The account of the invitation in the settings, which another order may have made just now."""
        async with self._redeeming:
            if not self._invitation_trouble:
                try:
                    await invitations.Accounts(list(self._known), self._add).redeem()
                except (Problem, ConfigError) as error:
                    self._invitation_trouble = str(error)
        if self._invitation_trouble:
            return None
        return next((account for account in self._known if account not in tried), None)

    def _add(self) -> Account:
        assert self._settings.invitation
        if self._file is None:
            raise ConfigError("only a new account can redeem it, so name a new key in account_key")
        file = account_keys.invitation_key(self._file, self._settings.invitation[0])
        for known in self._known:
            if known.note == str(file):  # the CA does not show which invitation made an account
                return known
        account_keys.make_key(file)
        self._warn(f"made an account key for the new invitation, {file}; a fleet's gateways share it")
        self._known.append(account := self._open(str(file)))
        return account

    def _with_advice(self, denial: EnrollError) -> EnrollError:
        text = str(denial)
        if not any(self._session.notes.get(account.note) for account in self._known):
            return EnrollError(text.partition("\n")[0] + "\n" + _NEEDS_INVITATION)
        if self._invitation_trouble:
            return EnrollError(
                f"{text}\nThe invitation in eab_key_file is not used: {self._invitation_trouble}.\n"
                "If another gateway has redeemed it, copy that gateway's account keys here"
            )
        return EnrollError(f"{text}\n{_MAY_RECOVER}") if "another account" in text else denial

    def _open(self, place: str) -> GatewayAccount:
        key = account_keys.open_key(place, self._resources)
        return GatewayAccount(self._session, key, self._settings, place)

    def _warn(self, detail: str) -> None:
        self._report({"event": "warning", "detail": detail})


class _Turns(invitations.Accounts):
    """One order's way through the accounts."""

    def __init__(self, known: list[Account], shared: GatewayAccounts) -> None:
        super().__init__(known, None)
        self._shared = shared

    async def redeem(self) -> Account | None:
        if account := await self._shared.redeem(self.known):
            self.known.append(account)
        return account
