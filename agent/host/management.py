"""What an operator does by hand: revoke or remove a certificate, and look after the account."""

from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager

from agent.core.acme import revocation
from agent.core.acme.invitations import denies_account
from agent.core.acme.replies import Problem
from agent.core.errors import ConfigError, EnrollError
from agent.core.interfaces import Clock
from hsm import SigningKey

from . import keys
from .account.accounts import Connection, connect
from .options import parse_url
from .state.account_folders import ca_notes, present_url
from .state.directory import State
from .state.store import CertificateStore


async def revoke(
    store: CertificateStore, reason: str, by_certificate_key: bool, clock: Clock, other: bytes | None = None
) -> None:
    """Revoke the live certificate, which is then not renewed until asked; or `other`, from the same CA."""
    async with store.state.locked():
        live = store.live()
        ours = live.chain()[0] if live else None
        leaf, ca = other or ours, (live.settings if live else store.settings()).ca
        if leaf is None:
            raise EnrollError(f"{store.name} has no certificate to revoke")
        if not ca:
            raise ConfigError("a gateway enrolled this certificate.\nRevoke it at the CA: pkenroll ca revoke")
        async with connect(store.state, ca, clock) as connection:
            if by_certificate_key:
                with keys.live_key(store) as key:
                    if not isinstance(key, SigningKey):
                        raise ConfigError("an ML-KEM key cannot sign.\nLeave out --by-certificate-key")
                    await revocation.revoke(connection.session, leaf, reason, key, None)
            else:
                await _revoke_by_account(connection, leaf, reason)
        if live and leaf == ours:
            store.abandon()
            serial = live.certificate().serial.hex()
            store.status().set(revoked=serial, failures=None, last_error=None, next_check=None)


async def _revoke_by_account(connection: Connection, leaf: bytes, reason: str) -> None:
    """Any of the accounts may be the one that ordered it."""
    denials = []
    for account in await connection.accounts():
        try:
            return await revocation.revoke(connection.session, leaf, reason, account.key, await account.url())
        except Problem as problem:
            if not denies_account(problem):
                raise
            denials.append(problem)
    raise denials[0]


async def remove(store: CertificateStore) -> None:
    async with store.state.locked():
        places = [generation.settings.key for generation in store.generations()]
        store.remove()
        keys.sweep(store.state, places)


@asynccontextmanager
async def existing_account(
    state: State, ca: str | None, clock: Clock, roots: Sequence[bytes] = ()
) -> AsyncIterator[Connection]:
    """A connection to the CA at `ca`, or to the only one, where this state directory has an account.

    `roots` are used in place of the remembered ones, and are not remembered.
    """
    notes = [ca_notes(folder) for folder in state.accounts.glob("*")]
    known = sorted(note.get("directory") for note in notes if note.get("account"))
    chosen = [url for url in known if ca is None or url == present_url(state, parse_url(ca))]
    if len(chosen) != 1:
        cure = (
            f"Pass --ca with one of: {', '.join(known)}"
            if known
            else "Check --state. A device behind a gateway has no account of its own"
        )
        raise ConfigError(f"{state.root} has {'several accounts' if chosen else 'no such account'}.\n{cure}")
    async with state.locked():
        with ExitStack() as resources:
            connection = Connection(state, chosen[0], clock, roots, resources)
            before = connection.key_place()
            yield connection
            keys.sweep(state, [before])
