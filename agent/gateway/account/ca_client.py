"""The gateway's side of the CA: its accounts, and one pool of connections and nonces for every device."""

import asyncio
from collections.abc import Iterator
from contextlib import closing, contextmanager

from agent.core.acme.session import Session
from agent.core.interfaces import Clock
from agent.host.transport.https import Https

from ..events import Report
from ..settings import Settings
from .accounts import GatewayAccounts


class CaClient:
    def __init__(self, settings: Settings, session: Session, accounts: GatewayAccounts) -> None:
        self.settings = settings
        self.accounts = accounts
        self.session = session
        self.slots = asyncio.Semaphore(settings.max_orders)


@contextmanager
def open_ca_client(settings: Settings, clock: Clock, report: Report) -> Iterator[CaClient]:
    """Sends nothing yet: a gateway starts whether or not its CA is up."""
    with closing(Https(settings.trust, settings.max_orders)) as http:
        session = Session(settings.order.ca, http, clock)
        with closing(GatewayAccounts(settings, session, report)) as accounts:
            yield CaClient(settings, session, accounts)
