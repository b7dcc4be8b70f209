"""A Linux device that a gateway enrolls: the holder, on the state directory that `enroll` uses."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Sequence
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing, suppress
from dataclasses import replace
from functools import partial

from agent.core.errors import ConfigError, TryLater
from agent.core.holder.key_set import key_set
from agent.core.holder.local import LocalHolder
from agent.core.interfaces import Attester
from hsm import HsmError, Key
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.keys import Backend

from . import hooks, keys
from .renewal import FAILURES, describe, repair
from .state.directory import State, check_name
from .state.records import Damaged
from .state.settings import Settings
from .state.store import CertificateStore, HolderStore

HOOK_RETRY = 300  # seconds

log = logging.getLogger("pkenroll")


class HostDevice(LocalHolder):
    """What the device's end of the link works on. It takes the state's lock only while it writes.

    It is the slot of one key. A device with two has the other among its `slots`.
    """

    sleep_request = None

    def __init__(
        self,
        store: CertificateStore,
        settings: Settings,
        backend: Backend,
        kept: Key | None,
        attester: Attester | None,
    ) -> None:
        sink = HolderStore(store, settings, backend.record_name, partial(keys.how_held, backend))
        super().__init__(settings.ids, algorithm(settings.key_type), backend, sink, kept, attester)
        self.holder = self
        self.slots = [self]
        self.attests = attester is not None
        self._files = store
        self._settings = settings
        self._record = backend.record(kept) if kept else None
        self._installed = asyncio.Event()

    @property
    def error(self) -> str | None:
        error: str | None = self._files.status().get("last_error")
        return error

    @error.setter
    def error(self, text: str | None) -> None:
        if text:
            log.error("%s", text)
        with suppress(OSError):  # the error may be that the disk is full
            status = self._files.status()
            status.set(last_error=text, failures=(status.get("failures") or 0) + 1 if text else None)

    def chain(self) -> list[bytes]:
        """None is shown for a pair that is damaged or has other settings, so the gateway replaces it."""
        try:
            live = self._files.live()
        except Damaged:
            return []
        if live and live.settings.same_order(self._settings) and self._record in (None, live.record()):
            return live.chain()
        return []

    async def begin(self, dialect: str, profile: str | None = None, replaces: str | None = None) -> bytes:
        async with self._files.state.locked():
            repair(self._files)
            return await super().begin(dialect, profile, replaces)

    async def replace_key(self) -> None:
        async with self._files.state.locked():
            await super().replace_key()

    async def prove(self, challenge: bytes) -> bytes:
        return await self._with_key(super().prove(challenge))

    async def csr(self) -> bytes:
        return await self._with_key(super().csr())

    async def _with_key(self, work: Awaitable[bytes]) -> bytes:
        """A staged key can open and yet not work, as after its TPM was cleared."""
        try:
            return await work
        except HsmError as error:
            if self._record is None and error.exit_status != TryLater.exit_status:
                async with self._files.state.locked():
                    self._files.discard_key()
            raise

    async def install(self, chain: list[bytes]) -> None:
        async with self._files.state.locked():
            places = [generation.settings.key for generation in self._files.generations()]
            await super().install(chain)
            keys.sweep(self._files.state, [self._settings.key, *places])
        log.info("a new certificate is live", extra={"fields": {"certificate": self._files.name}})
        self._installed.set()

    async def keep_deployed(self) -> None:
        """For ever: run the deploy hook after each install, and again until it succeeds."""
        while True:
            self._installed.clear()
            try:
                async with self._files.state.locked():
                    await hooks.deploy(self._files)
            except FAILURES as error:
                self.error = describe(error).partition("\n")[0]
            with suppress(TimeoutError):
                async with asyncio.timeout(HOOK_RETRY):
                    await self._installed.wait()


@asynccontextmanager
async def open_keys(
    state: State, name: str, wanted: Settings, key_types: Sequence[str]
) -> AsyncIterator[HostDevice]:
    """A device with a slot for each key type. With none it has the default type, or that of its given key."""
    async with AsyncExitStack() as stack:
        slots = [
            await stack.enter_async_context(
                open_device(CertificateStore(state, own), replace(wanted, key_type=kind))
            )
            for own, kind in _certificate_names(state, name, key_types)
        ]
        slots[0].slots = slots
        yield slots[0]


def _certificate_names(state: State, name: str, key_types: Sequence[str]) -> list[tuple[str, str]]:
    """Of two keys, `name` goes to the kind that already has it, or else to the first."""
    if len(key_types) < 2:
        return [(name, "".join(key_types))]
    kinds = [algorithm(each) for each in key_set(key_types)]
    owner_is_kem = kinds[0].is_kem
    with suppress(Damaged):
        if live := CertificateStore(state, name).live():
            owner_is_kem = algorithm(live.settings.key_type).is_kem
    other = check_name(f"{name}-{'signing' if owner_is_kem else 'kem'}")
    return [(name if kind.is_kem == owner_is_kem else other, kind.name) for kind in kinds]


@asynccontextmanager
async def open_device(store: CertificateStore, wanted: Settings) -> AsyncIterator[HostDevice]:
    with ExitStack() as stack:
        async with store.state.locked():
            settings, key_file, record = keys.choose_key(store.state, wanted)
            backend = stack.enter_context(closing(open_backend(settings.key, store.state.root)))
            kept = stack.enter_context(closing(backend.open(record))) if record else None
            attester = _attester(store, backend) if settings.attest else None
            device = stack.enter_context(closing(HostDevice(store, settings, backend, kept, attester)))
            repair(store)
            live = store.live()
            if live and device.chain():
                store.change_settings(live, settings)
            else:
                store.prepare(settings, key_file, record)  # `status` shows it from now on
        yield device


def _attester(store: CertificateStore, backend: Backend) -> Attester:
    from .attestation import load_attester

    attester = load_attester(backend, store.state.attestation)
    if attester is None:
        raise ConfigError("this device has no attestation certificate.\nSee: pkenroll attestation --help")
    return attester
