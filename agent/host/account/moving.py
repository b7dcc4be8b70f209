"""Following a CA to a new address.

One write to `ca.json` is the move: from then on both URLs lead to the new one. What comes after it only
brings names up to date, and any later run finishes that.
"""

import shutil
from urllib.parse import urlsplit

from agent.core.acme.account import Account
from agent.core.acme.replies import Problem, quoted
from agent.core.acme.session import Session
from agent.core.errors import ConfigError
from hsm.userfiles import durable

from ..renewal import repair
from ..state.account_folders import ca_notes, folder_of, named_for
from ..state.directory import State
from ..state.store import CertificateStore
from .accounts import Connection


async def move(state: State, connection: Connection, to: str) -> str:
    """Returns the account's new URL. The old address is not asked, because it may be gone."""
    notes, old = connection.notes, connection.session.directory_url
    occupant = folder_of(state, to)
    if occupant != connection.folder and ca_notes(occupant).get("account"):
        raise ConfigError(
            f"{state.root} has another account at {to}.\n"
            f"If no certificate needs that one, give it up: pkenroll account forget --ca {to}"
        )
    url = await _same_account_at(connection, to)
    if occupant != connection.folder and occupant.exists():
        shutil.rmtree(occupant)
    # The other accounts' URLs are found again by their keys.
    others = dict.fromkeys(name for name in notes.values if name.startswith("account "))
    former = sorted({old, *(notes.get("former") or ())} - {to})
    notes.set(**others, directory=to, former=former or None, account=url, roots=connection.stored_roots())
    connection.folder.rename(named_for(state, to))
    durable.sync_folder(state.accounts)
    for name in state.names():
        store = CertificateStore(state, name)
        repair(store)
        if any(generation.settings.ca == to for generation in store.generations()):
            store.status().set(next_check=None)  # a back-off was for the old address
    return url


async def _same_account_at(connection: Connection, to: str) -> str:
    """Another CA may know the same key, but not under the same account number."""
    session = Session(to, connection.http, connection.session.clock)
    ours = str(connection.notes.get("account"))
    for key in connection.possible_keys():
        try:
            url = await Account(session, key).find(key)
        except Problem as problem:
            raise ConfigError(f"nothing is moved: at {to}, {problem}") from None
        if url and _number(url) == _number(ours):
            return url
        if url:
            raise ConfigError(
                f"{to} is another CA: it knows this key as {quoted(url)}, not as {quoted(ours)}.\n"
                "To change to it, run `pkenroll enroll --ca` with its URL"
            )
    raise ConfigError(
        f"{to} is another CA: it does not know this account.\n"
        "To change to it, run `pkenroll enroll --ca` with its URL"
    )


def _number(account_url: str) -> str:
    return urlsplit(account_url).path.rstrip("/").rpartition("/")[2]
