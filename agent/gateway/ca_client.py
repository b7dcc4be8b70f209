"""The gateway's side of the CA: one account, one pool of connections and nonces, for every device."""

import asyncio
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from agent.core.acme.account import Account
from agent.core.acme.session import Session
from agent.core.errors import ConfigError
from agent.core.interfaces import Clock
from agent.host.https import Https
from hsm import SigningKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles import durable

from .events import Report
from .settings import Settings

_ACCOUNT_FAMILIES = ("ec", "rsa", "ed25519")


class CaClient:
    def __init__(self, settings: Settings, account: Account) -> None:
        self.settings = settings
        self.session = account.session
        self.slots = asyncio.Semaphore(settings.max_orders)
        self._account = account
        self._finding = asyncio.Lock()

    async def account(self) -> Account:
        """Found or created once, however many orders begin together."""
        async with self._finding:
            await self._account.url()
        return self._account


@contextmanager
def open_ca_client(settings: Settings, clock: Clock, report: Report) -> Iterator[CaClient]:
    """Sends nothing yet: a gateway starts whether or not its CA is up."""
    where = settings.account_key
    if os.path.isabs(where) and not os.path.lexists(where):
        _make_key(Path(where))
        report(
            {"event": "warning", "detail": f"made a new account key, {where}; a fleet's gateways share it"}
        )
    with closing(open_backend(where)) as backend, closing(Https(settings.trust, settings.max_orders)) as http:
        key = backend.existing()
        if not isinstance(key, SigningKey) or key.algorithm.family not in _ACCOUNT_FAMILIES:
            raise ConfigError("account_key must name one existing EC, RSA or Ed25519 key")
        with closing(key):
            session = Session(settings.order.ca, http, clock)
            account = Account(session, key, settings.invitation, settings.agree_tos, settings.contacts)
            yield CaClient(settings, account)


def _make_key(path: Path) -> None:
    """Of two gateways that start together on one folder, the second takes the first one's key."""
    backend = open_backend(None)
    aside = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        durable.write_new(aside, backend.record(backend.generate(algorithm("p256"))))
        os.link(aside, path)
        durable.sync_folder(path.parent)
    except FileExistsError:
        pass
    except OSError as error:
        raise ConfigError(f"cannot create the account key {path}: {error.strerror}") from None
    finally:
        aside.unlink(missing_ok=True)
