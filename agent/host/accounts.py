"""What is remembered about one CA, and the account there.

accounts/ID/ca.json     the CA's URL and roots, the invitation, the account's URL, the CA's dialect
accounts/ID/key.json    the account key's record; during a rollover, the next key's too
"""

import hashlib
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from typing import Any

from agent.core.acme import jws
from agent.core.acme.account import Account
from agent.core.acme.session import Session
from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import ConfigError, EnrollError
from agent.core.interfaces import Clock
from hsm import Key, SigningKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend, storable

from .https import Https
from .keys import certificate_records
from .state.directory import State
from .state.records import FileNotes

_ONE_USE = (
    "one key cannot serve both an account and a certificate.\nGive --key and --account-key different keys"
)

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
    """A session with a CA. The account key is opened, or made, only when `account` is called."""

    def __init__(
        self, state: State, url: str, clock: Clock, roots: Sequence[bytes], resources: ExitStack
    ) -> None:
        self._state = state
        self._folder = state.accounts / hashlib.sha256(url.encode()).hexdigest()[:16]
        self._resources = resources
        self._account: Account | None = None
        self.notes = FileNotes(self._folder / "ca.json", spare=True).repair()
        if self.notes.damage:
            log.warning("%s; run `pkenroll enroll` again if the CA's roots are needed", self.notes.damage)
        self.roots = list(roots) or [b64url_decode(root) for root in self.notes.get("roots") or ()]
        self.http = resources.enter_context(closing(Https(self.roots)))
        self.session = Session(url, self.http, clock, self.notes)

    def remember(self, account_settings: AccountSettings) -> None:
        changes: dict[str, Any] = {"directory": self.session.directory_url}
        has_account = self.notes.get("account") is not None
        if self.notes.get("deactivated"):
            self.forget_account()
            has_account = False
        if account_settings.roots:
            changes["roots"] = [b64url(root).decode() for root in account_settings.roots]
        if account_settings.invitation:
            changes["invitation"] = [
                account_settings.invitation[0],
                b64url(account_settings.invitation[1]).decode(),
            ]
            if has_account and changes["invitation"] != self.notes.get("invitation"):
                log.warning("there is already an account at this CA, so the new invitation is not used")
        if account_settings.agree_tos:
            changes["agree_tos"] = True
        if account_settings.contacts and not has_account:
            changes["contacts"] = list(account_settings.contacts)
        if account_settings.account_key and storable(account_settings.account_key) != self.notes.get(
            "account_key"
        ):
            if has_account:
                raise ConfigError(
                    "the account has another key.\nChange it: pkenroll account rollover --account-key"
                )
            self.forget_account()
            changes["account_key"] = storable(account_settings.account_key)
        self.notes.set(**changes)

    async def account(self) -> Account:
        if self.notes.get("deactivated"):
            raise EnrollError("the account is deactivated.\nRun `pkenroll enroll` to make a new one")
        if self._account is None:
            keys = self._keys()
            is_new = keys.get("current") is None and self._make_key(keys)
            kid, secret = self.notes.get("invitation") or (None, "")
            account = Account(
                self.session,
                self._open(keys.get("current")),
                (kid, b64url_decode(secret)) if kid else None,
                bool(self.notes.get("agree_tos")),
                self.notes.get("contacts"),
                is_new,
            )
            if keys.get("next"):
                await self._settle_rollover(account, keys)
            self._account = account
        return self._account

    async def account_for(self, key: Key | None) -> Account:
        """The account that is to order a certificate for this key (RFC 8555, section 11.1)."""
        account = await self.account()
        if key and key.spki == account.key.spki:
            raise ConfigError(_ONE_USE)
        return account

    async def roll_over(self, where: str | None) -> None:
        """To the key that `where` names, or a new one there; by default, a new one beside the old."""
        account = await self.account()
        await account.url()
        keys = self._keys()
        entry, _ = self._new_entry(
            storable(where) if where else keys.get("current")["where"], reuse=bool(where)
        )
        successor = self._open(entry)
        if successor.spki == account.key.spki:
            raise ConfigError("that is the account's key already")
        keys.set(next=entry)
        await account.roll_over(successor)
        self._promote(keys)

    def forget_account(self) -> None:
        self._keys().set(current=None, next=None)
        self.notes.set(account=None, deactivated=None)
        self._account = None

    def key_place(self) -> str | None:
        where: str | None = self.notes.get("account_key")
        return where

    def _keys(self) -> FileNotes:
        return FileNotes(self._folder / "key.json", spare=True).repair()

    async def _settle_rollover(self, account: Account, keys: FileNotes) -> None:
        """It was cut short, and the CA knows which key holds. Neither is dropped until the CA has said."""
        if await account.find(account.key):
            keys.set(next=None)
            return
        successor = self._open(keys.get("next"))
        if await account.find(successor) == await account.url():
            self._promote(keys)
            account.key = successor

    def _promote(self, keys: FileNotes) -> None:
        keys.set(current=keys.get("next"), next=None)
        self.notes.set(account_key=keys.get("current")["where"])

    def _make_key(self, keys: FileNotes) -> bool:
        """Store a key before the CA hears of it. True if it was generated just now."""
        if self.notes.get("account"):
            log.warning(
                "the account key is lost (%s), so a new account is made", keys.damage or "its file is gone"
            )
        entry, is_new = self._new_entry(self.key_place(), reuse=True)
        self.notes.set(account=None)
        keys.set(current=entry)
        return is_new

    def _new_entry(self, where: str | None, reuse: bool) -> tuple[dict[str, Any], bool]:
        with closing(open_backend(where, self._state.root)) as backend:
            existing = backend.existing() if reuse else None
            with closing(existing or backend.generate(algorithm("p256"))) as key:
                if not isinstance(key, SigningKey):
                    raise ConfigError(f"an account key must sign, and {where} is {key.algorithm.name}")
                jws.jwk(key)  # refuses a type that JWS lacks, before it is stored
                record = backend.record(key)
                if record in certificate_records(self._state):
                    raise ConfigError(_ONE_USE)
                return {"where": where, "record": record.decode()}, existing is None

    def _open(self, entry: dict[str, Any]) -> SigningKey:
        backend = self._resources.enter_context(closing(open_backend(entry["where"], self._state.root)))
        key = self._resources.enter_context(closing(backend.open(entry["record"].encode())))
        assert isinstance(key, SigningKey)
        return key


@asynccontextmanager
async def connect(
    state: State, url: str, clock: Clock, account_settings: AccountSettings | None = None
) -> AsyncIterator[Connection]:
    """The caller holds the state's lock. Roots that work replace the remembered ones; others never do."""
    with ExitStack() as resources:
        connection = Connection(
            state, url, clock, account_settings.roots if account_settings else (), resources
        )
        if account_settings:
            if connection.notes.get("account"):
                await connection.session.directory()
            connection.remember(account_settings)
        yield connection
