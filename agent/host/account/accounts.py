"""What is remembered about one CA, and the accounts there: one, unless further invitations were redeemed.

accounts/ID/ca.json     the CA's URLs and roots, the invitation, each account's URL, the CA's dialect
accounts/ID/key.json    the accounts' keys
"""

import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from agent.core.acme import jws
from agent.core.acme.account import Account
from agent.core.acme.invitations import Accounts
from agent.core.acme.notes import Notes
from agent.core.acme.replies import Problem
from agent.core.acme.request import Request
from agent.core.acme.session import Session
from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import ConfigError, EnrollError
from agent.core.interfaces import Clock, Holder
from hsm import HsmError, Key, SigningKey
from hsm.backends import storable

from ..state.account_folders import folder_of
from ..state.directory import State
from ..state.records import FileNotes
from ..transport.https import Https
from .account_keys import ONE_USE, AccountKeys, type_after

_RECOVER = "Its names come back with an invitation from `pkenroll ca invite --recover ID`"

log = logging.getLogger("pkenroll")


@dataclass(frozen=True)
class AccountSettings:
    """What the user says about a CA. Whatever is left out stays as it is remembered."""

    roots: Sequence[bytes] = ()
    invitation: tuple[str, bytes] | None = field(default=None, repr=False)
    agree_tos: bool = False
    contacts: Sequence[str] = ()
    account_key: str | None = None


class Connection:
    """A session with a CA. An account key is opened, or made, only when it is needed."""

    def __init__(
        self, state: State, url: str, clock: Clock, roots: Sequence[bytes], resources: ExitStack
    ) -> None:
        self._state = state
        self._resources = resources
        self._account: Account | None = None
        self._was_invited = False
        self.folder = folder_of(state, url)
        self.notes = FileNotes(self.folder / "ca.json", spare=True).repair()
        if self.notes.damage:
            log.warning("%s; run `pkenroll enroll` again if the CA's roots are needed", self.notes.damage)
        self.roots = list(roots) or [b64url_decode(root) for root in self.notes.get("roots") or ()]
        self.http = resources.enter_context(closing(Https(self.roots)))
        self.session = Session(self.notes.get("directory") or url, self.http, clock, self.notes)

    def remember(self, given: AccountSettings) -> None:
        changes: dict[str, Any] = {"directory": self.session.directory_url}
        if self.notes.get("deactivated"):
            self.forget_account()
        has_account = self.notes.get("account") is not None
        if given.roots:
            changes["roots"] = _as_stored(given.roots)
        if given.invitation:
            self._was_invited = True
            changes["invitation"] = [given.invitation[0], b64url(given.invitation[1]).decode()]
            if has_account and changes["invitation"] != self.notes.get("invitation"):
                changes["redeemed"] = self.notes.get("redeemed") or ""
        if given.agree_tos:
            changes["agree_tos"] = True
        if given.contacts and not has_account:
            changes["contacts"] = list(given.contacts)
        if given.account_key and storable(given.account_key) != self.key_place():
            if has_account:
                raise ConfigError(
                    "the account has another key.\nChange it: pkenroll account rollover --account-key"
                )
            self.forget_account()
            changes["account_key"] = storable(given.account_key)
        self.notes.set(**changes)

    async def account(self) -> Account:
        """The account that last got a certificate."""
        if self.notes.get("deactivated"):
            raise EnrollError("the account is deactivated.\nRun `pkenroll enroll` to make a new one")
        if self._account is None:
            is_new = self._keys.get("current") is None and self._make_key()
            account = self._account_of(self._keys.open(self._keys.get("current")), "account", is_new)
            self._note_as_current(account.key)
            if self._keys.get("next"):
                await self._settle_rollover(account)
            self._account = account
        return self._account

    async def accounts(self) -> dict[Account, str]:
        """Each account with the name of its key's entry, the current one first."""
        found = {await self.account(): "current"}
        for name in self._keys.others():
            try:
                found[self._other_account(name)] = name
            except HsmError as error:
                log.warning("the key of an earlier account cannot be used: %s", error)
        return found

    async def order(self, holder: Holder, request: Request, notes: Notes, kept: Key | None) -> list[bytes]:
        """Enroll by whichever account the CA accepts. `kept` is the certificate's key, if it exists."""
        try:
            return await self._order(holder, request, notes, kept)
        except Problem as problem:
            if not await self._repair_account(problem):
                raise
        return await self._order(holder, request, notes, kept)

    async def redeem(self) -> None:
        """Make an account with the remembered invitation, unless one was made with it."""
        entries = await self.accounts()
        if invited := await self._pool(entries).redeem():
            log.info("made a new account with the new invitation")
            current = await self.account()
            try:
                await current.find(current.key)
            except Problem:  # as after a recovery, which closes the account that had the names
                self._make_current(invited, entries[invited])

    async def roll_over(self, where: str | None) -> None:
        """To the key that `where` names, or a new one there; by default, a new one beside the old."""
        account = await self.account()
        await account.url()
        place = storable(where) if where else self._keys.get("current")["where"]
        old_key = account.key
        entry, _ = self._keys.new_entry(place, bool(where), type_after(old_key))
        successor = self._keys.open(entry)
        if successor.spki == old_key.spki:
            raise ConfigError("that is the account's key already")
        self._keys.set(next=entry)
        await account.roll_over(successor)
        self._finish_rollover(old_key)

    def forget_account(self) -> None:
        self._keys.set(current=None, next=None, previous=None)
        self.notes.set(account=None, deactivated=None, redeemed=None)
        self._account = None

    def restore_invitation(self, noted: list[str] | None) -> None:
        self.notes.set(invitation=noted)
        self._account = None

    def possible_keys(self) -> list[SigningKey]:
        """The account's key, and its successor if a rollover was cut short. The CA is not asked."""
        return [self._keys.open(entry) for name in ("current", "next") if (entry := self._keys.get(name))]

    def stored_roots(self) -> list[str] | None:
        """The roots in use, as `ca.json` holds them."""
        return _as_stored(self.roots) or None

    def key_place(self) -> str | None:
        where: str | None = self.notes.get("account_key")
        return where

    @cached_property
    def _keys(self) -> AccountKeys:
        return AccountKeys(self._state, self.folder, self._resources)

    def _account_of(self, key: SigningKey, note: str, is_new: bool = False) -> Account:
        kid, secret = self.notes.get("invitation") or (None, "")
        invitation = (kid, b64url_decode(secret)) if kid else None
        agreed, contacts = bool(self.notes.get("agree_tos")), self.notes.get("contacts")
        return Account(self.session, key, invitation, agreed, contacts, is_new, note)

    def _other_account(self, name: str) -> Account:
        key = self._keys.open(self._keys.get(name))
        return self._account_of(key, _note_of(key))

    def _pool(self, entries: dict[Account, str]) -> Accounts:
        def add() -> Account:
            name, key_type = f"other {len(self._keys.others()) + 1}", type_after(next(iter(entries)).key)
            self._keys.set(
                **{name: self._keys.new_entry(self._keys.get("current")["where"], False, key_type)[0]}
            )
            account = self._other_account(name)
            entries[account] = name
            return account

        # Release 0.1.0 did not note what it redeemed. Unasked, an account that was closed stays closed.
        may_redeem = self._was_invited or self.notes.get("redeemed") is not None
        return Accounts(list(entries), add if may_redeem else None)

    async def _order(self, holder: Holder, request: Request, notes: Notes, kept: Key | None) -> list[bytes]:
        entries = await self.accounts()
        if kept and any(kept.spki == account.key.spki for account in entries):
            raise ConfigError(ONE_USE)  # RFC 8555, section 11.1
        pool = self._pool(entries)
        try:
            return await pool.enroll(holder, request, notes)
        finally:
            self._make_current(pool.known[0], entries[pool.known[0]])

    def _make_current(self, account: Account, name: str) -> None:
        """Two files change. Meanwhile each URL is noted under its key, so a kill mixes nothing up."""
        if name != "current" and self._account:
            self.notes.set(**{_note_of(self._account.key): self.notes.get("account")})
            self._keys.set(**{name: self._keys.get("current"), "current": self._keys.get(name)})
            self._note_as_current(account.key)
            self._account = None

    def _note_as_current(self, key: SigningKey) -> None:
        if url := self.notes.get(_note_of(key)):
            self.notes.set(**{"account": url, _note_of(key): None})

    async def _repair_account(self, problem: Problem) -> bool:
        """True if the CA's refusal was of the account's key, and that has been put right."""
        account, url = await self.account(), self.notes.get("account")
        if problem.kind == "badSignatureAlgorithm":
            if url or self.key_place() or account.key.algorithm.family == "rsa":
                return False
            log.info("the CA does not take an EC account key, so an RSA key is made")
            self._keys.set(current=self._keys.new_entry(None, False, "rsa2048")[0])
            self._account = None
            return True
        if problem.kind not in ("malformed", "unauthorized") or not url or self._keys.get("next"):
            return False
        with suppress(Problem):
            if await account.find(account.key) is None:
                await self._repeat_rollover(account, url)
                return True
        return False

    async def _repeat_rollover(self, account: Account, url: str) -> None:
        """The CA has the account under another key: it was restored from before a rollover."""
        if entry := self._keys.get("previous"):
            earlier = self._account_of(self._keys.open(entry), "account")
            if await earlier.find(earlier.key) == url:
                log.warning("the CA had lost the account's last key change, so that is repeated")
                await earlier.roll_over(account.key)
                return
        raise EnrollError(
            "the CA no longer knows the account's key, as happens when it is restored from an older backup.\n"
            "Ask its operator to repeat the key change, or for an invitation from "
            "`pkenroll ca invite --recover ID`, and pass that to `pkenroll enroll`"
        )

    async def _settle_rollover(self, account: Account) -> None:
        """It was cut short, and the CA knows which key holds. Neither is dropped until the CA has said."""
        if await account.find(account.key):
            self._keys.set(next=None)
            return
        successor = self._keys.open(self._keys.get("next"))
        if await account.find(successor) == await account.url():
            self._finish_rollover(account.key)
            account.key = successor

    def _finish_rollover(self, old_key: SigningKey) -> None:
        keys = self._keys
        # A token has little room, so a key in one is cleared away.
        previous = keys.get("current") if old_key.held == "file" else None
        keys.set(current=keys.get("next"), next=None, previous=previous)
        self.notes.set(account_key=keys.get("current")["where"])

    def _make_key(self) -> bool:
        """Store a key before the CA hears of it. True if it was generated just now."""
        if self.notes.get("account"):
            cause = self._keys.damage or "its file is gone"
            log.warning("the account key is lost (%s), so a new account is made. %s", cause, _RECOVER)
        entry, is_new = self._keys.new_entry(self.key_place(), reuse=True)
        self.notes.set(account=None)
        self._keys.set(current=entry)
        return is_new


def _as_stored(roots: Sequence[bytes]) -> list[str]:
    return [b64url(root).decode() for root in roots]


def _note_of(key: SigningKey) -> str:
    """The name under which the URL of an account other than the current one is noted."""
    return f"account {jws.thumbprint(key)}"


@asynccontextmanager
async def connect(
    state: State, url: str, clock: Clock, given: AccountSettings | None = None
) -> AsyncIterator[Connection]:
    """The caller holds the state's lock. Roots or an invitation that fail never replace remembered ones."""
    with ExitStack() as resources:
        connection = Connection(state, url, clock, given.roots if given else (), resources)
        if given:
            notes = connection.notes
            if notes.get("account"):
                await connection.session.directory()
            before = notes.get("invitation")
            connection.remember(given)
            if notes.get("account") and notes.get("invitation") != before:
                try:
                    await connection.redeem()
                except Problem as problem:
                    log.warning("the new invitation is not used, and the account stays: %s", problem)
                    connection.restore_invitation(before)
        yield connection
