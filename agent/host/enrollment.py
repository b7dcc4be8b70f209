"""Enrolling: take new settings for a name, and get a certificate under them."""

import logging
from dataclasses import dataclass, replace

from agent.core.errors import ConfigError, TryLater
from agent.core.interfaces import Clock

from . import keys
from .account.accounts import AccountSettings, connect
from .chains.chain import ExtraName
from .health import is_revoked
from .ordering import pending_order
from .renewal import FAILURES, renew_if_due, repair
from .state.account_folders import present_url
from .state.directory import State
from .state.settings import Settings
from .state.store import CertificateStore

log = logging.getLogger("pkenroll")


@dataclass(frozen=True)
class Enrollment:
    """Everything that `enroll` takes. The key's type and place are still as the user gave them."""

    state: State
    name: str
    settings: Settings
    account_settings: AccountSettings


async def enroll(wanted: Enrollment, clock: Clock, force: bool = False) -> bool:
    """True if a certificate was issued; with unchanged settings, one that is not due stays."""
    store = CertificateStore(wanted.state, wanted.name)
    async with wanted.state.locked():
        _stage(store, wanted)
        before = store.status().values
        try:
            return await renew_if_due(store, clock, force, wanted.account_settings)
        except FAILURES as error:
            _undo(store, error, before)
            raise


async def adopt(wanted: Enrollment, clock: Clock) -> None:
    """Store the settings without asking the CA; the next renewal run does the rest."""
    store = CertificateStore(wanted.state, wanted.name)
    async with wanted.state.locked():
        async with connect(wanted.state, wanted.settings.ca, clock) as connection:
            if not connection.notes.get("deactivated"):
                # After a rollover, the account key that the file names is out of date.
                has_account = connection.notes.get("account")
                connection.remember(
                    replace(wanted.account_settings, account_key=None)
                    if has_account
                    else wanted.account_settings
                )
        _stage(store, wanted, replace_revoked=False)


def _stage(store: CertificateStore, wanted: Enrollment, replace_revoked: bool = True) -> None:
    settings = replace(wanted.settings, ca=present_url(wanted.state, wanted.settings.ca))
    if settings.ca != wanted.settings.ca:
        log.warning("the CA at %s has moved, so %s is used", wanted.settings.ca, settings.ca)
    settings, key_file, record = keys.choose_key(wanted.state, settings)
    repair(store)
    live, staged = store.live(), store.next()
    if live and live.settings.same_order(settings) and record in (None, live.record()):
        store.change_settings(live, settings)
        if staged and not staged.settings.same_order(settings):
            store.abandon()
        if not store.next() and not (replace_revoked and is_revoked(store, live)):
            return
    store.prepare(settings, key_file, record)
    if not (staged and staged.settings == settings):
        store.status().set(next_check=None)  # a back-off was for other settings


def _undo(store: CertificateStore, error: Exception, status: dict[str, object]) -> None:
    """Settings that failed are kept only where a later run may finish the job."""
    live, staged = store.live(), store.next()
    may_finish = isinstance(error, (TryLater, ExtraName))
    if staged is None or (may_finish and pending_order(staged).get("order")):
        return
    if live is None and isinstance(error, ConfigError):
        store.abandon()
    elif live and not staged.repeats(live):
        store.abandon()
        notes = store.status()
        notes.set(**dict.fromkeys(notes.values) | status)
