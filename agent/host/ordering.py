"""Running the flow on a host: settings in, a checked chain out."""

import functools
import logging
from collections.abc import Sequence
from contextlib import closing

from agent.core.acme.replies import Problem
from agent.core.acme.request import Request
from agent.core.errors import EnrollError, TryLater
from agent.core.holder.certificate import Certificate
from agent.core.holder.dialects import DIALECTS, Dialect
from agent.core.holder.local import LocalHolder
from agent.core.identifiers import split
from agent.core.interfaces import Attester
from hsm import HsmError, Key
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.keys import Backend

from . import keys
from .account.accounts import Connection
from .chains.chain import check_chain
from .common_name import CommonNameHolder, advise
from .draft05 import Draft05
from .solvers import solver_for
from .state.generation import Generation
from .state.records import Damaged, FileNotes
from .state.settings import Settings
from .state.store import CertificateStore, HolderStore

EMAIL_WAIT = 600

log = logging.getLogger("pkenroll")


class HostRequest(Request):
    def __init__(
        self,
        settings: Settings,
        roots: Sequence[bytes],
        replaces: str | None = None,
        live: Certificate | None = None,
    ) -> None:
        solver = solver_for(settings)
        super().__init__(
            dialect_of(settings),
            settings.profile,
            replaces,
            solver,
            settings.attest,
            settings.preferred_root,
            live=live,
        )
        if settings.email_hook or settings.email_file:
            from .email.answers import EmailAnswers

            self.answers = functools.partial(EmailAnswers, settings)
            self.patience = settings.email_wait or EMAIL_WAIT
        self._roots = roots
        self._accepted = [split(name) for name in settings.accept_names or ()]
        self.dialects = DIALECTS | ({self.dialect.name: self.dialect} if self.dialect else {})

    def check_chain(self, chain: list[bytes], identifiers: list[tuple[str, str]]) -> list[bytes]:
        return check_chain(chain, identifiers, self._roots, accepted=self._accepted)

    def progress(self, text: str) -> None:
        log.info("%s", text)

    def warn(self, text: str) -> None:
        log.warning("%s", text)


def dialect_of(settings: Settings) -> Dialect | None:
    if settings.proof == Draft05.name:
        return Draft05(settings.tls_alpn_01 is not None, settings.with_csr)
    return DIALECTS.get(settings.proof)


def pending_order(staged: Generation) -> FileNotes:
    """It lies beside the staged key, so it cannot outlive that key's turn."""
    return FileNotes(staged.folder / "order.json")


async def obtain(
    store: CertificateStore, settings: Settings, connection: Connection, force: bool = False
) -> None:
    """Order a certificate, or resume the pending order, and make it live.

    Only `force` orders again before its time after the CA issued a certificate that was refused.
    """
    state, live = store.state, store.live()
    replaces = live.certificate().identifier if live and live.settings.ca == settings.ca else None
    request = HostRequest(settings, connection.roots, replaces, live.certificate() if live else None)
    places = [generation.settings.key for generation in store.generations()]
    with closing(open_backend(settings.key, state.root)) as backend:
        kept = _kept_key(store, settings, backend) if settings.keep_key else None
        staged = store.prepare(settings, backend.record_name, backend.record(kept) if kept else None)
        sink = HolderStore(
            store, settings, backend.record_name, lambda r: keys.how_held(backend, r), connection.session.now
        )
        if keys.signs_only_a_csr(settings, backend, sink, kept):
            request.dialect = DIALECTS["csr"]
        attester = await _attester(store, backend, connection) if settings.attest else None
        holder = (CommonNameHolder if settings.common_name else LocalHolder)(
            settings.ids, algorithm(settings.key_type), backend, sink, kept, attester, request.dialects
        )
        notes = pending_order(staged)
        if force and (notes.get("order") or {}).get("refused"):
            notes.set(order=None)
        try:
            await connection.order(holder, request, notes, kept)
        except (EnrollError, HsmError) as error:
            if isinstance(error, Problem) and not settings.common_name:
                advise(error)
            # The key stays for an order that can be resumed, unless the key may be what failed.
            is_spent = isinstance(error, HsmError) or not notes.get("order")
            if is_spent and not kept and error.exit_status != TryLater.exit_status:
                store.discard_key()
                notes.set(order=None)
            raise
        finally:
            holder.close()
            if kept:
                kept.close()
            keys.sweep(state, [settings.key, *places])


def _kept_key(store: CertificateStore, settings: Settings, backend: Backend) -> Key:
    """From a copy of ours that opens, so that the user's file need not stay; else the file or URI again."""
    for generation in reversed(store.generations()):
        record, theirs = generation.record(), generation.settings
        if record and theirs.keep_key and (theirs.key, theirs.key_type) == (settings.key, settings.key_type):
            try:
                return backend.open(record)
            except HsmError as error:
                if error.exit_status == TryLater.exit_status:
                    raise
    key = backend.existing()
    if key is None:
        raise Damaged(f"the key {settings.key} is gone")
    return key


async def _attester(store: CertificateStore, backend: Backend, connection: Connection) -> Attester:
    from .attestation import open_attester

    return await open_attester(
        backend, store.state.attestation, connection.session.directory_url, connection.http
    )
