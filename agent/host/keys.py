"""The keys that a state directory refers to: opening one, and clearing a token of the rest."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from agent.core.errors import ConfigError, EnrollError
from hsm import HsmError, Key, SigningKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend, storable
from hsm.keys import Backend

from .state import records
from .state.directory import State
from .state.settings import Settings
from .state.store import CertificateStore, HolderStore

DEFAULT_KEY_TYPE = "p256"

log = logging.getLogger("pkenroll")


def choose_key(state: State, settings: Settings) -> tuple[Settings, str, bytes | None]:
    """Resolve `--key` and `--key-type`: the settings, the record's file name, and a kept key's record."""
    wanted = algorithm(settings.key_type).name if settings.key_type else None
    where = storable(settings.key) if settings.key else None
    with closing(open_backend(where, state.root)) as backend:
        key = backend.existing()
        if key is None:
            return (
                replace(settings, key=where, key_type=wanted or DEFAULT_KEY_TYPE),
                backend.record_name,
                None,
            )
        with closing(key):
            if wanted not in (None, key.algorithm.name):
                raise ConfigError(
                    f"the key in {where} is {key.algorithm.name}, not {wanted}.\nLeave out --key-type"
                )
            kept = replace(settings, key=where, key_type=key.algorithm.name, keep_key=True)
            return kept, backend.record_name, backend.record(key)


def how_held(backend: Backend, record: bytes) -> str:
    with closing(backend.open(record)) as key:
        return key.held


def signs_only_a_csr(settings: Settings, backend: Backend, store: HolderStore, kept: Key | None) -> bool:
    """Whether `--proof auto` must be a CSR, because the order's key is RSA in hardware that lacks PSS."""
    kind = algorithm(settings.key_type)
    if settings.proof != "auto" or kind.family != "rsa" or not settings.key:
        return False
    from hsm.software.classical import NoPss

    try:
        with ExitStack() as stack:
            if kept is None and store.staged() is None:
                store.stage(backend.record(stack.enter_context(closing(backend.generate(kind)))))
            key = kept or stack.enter_context(closing(backend.open(store.staged() or b"")))
            assert isinstance(key, SigningKey)
            key.sign(b"pkenroll trial signature")
    except HsmError as error:
        return isinstance(error, NoPss)  # the order meets any other trouble, and reports it
    return False


@contextmanager
def live_key(store: CertificateStore) -> Iterator[Key]:
    live = store.live()
    if live is None:
        raise EnrollError(f"there is no live certificate named {store.name} in {store.state.root}")
    with (
        closing(open_backend(live.settings.key, store.state.root)) as backend,
        closing(backend.open(live.key_file.read_bytes())) as key,
    ):
        yield key


def sweep(state: State, places: Iterable[str | None]) -> None:
    """Remove from these tokens the keys that this state directory made and no longer refers to."""
    for where in set(places) - {None}:
        try:
            with closing(open_backend(where, state.root)) as backend:
                backend.sweep(_records_in_use(state))
        except (HsmError, EnrollError, OSError) as error:
            log.warning("keys that are no longer needed stay for now: %s", error)


def certificate_records(state: State) -> list[bytes]:
    return [records.read_bytes(path) or b"" for path in state.certificates.glob("*/[0-9]*/key.*")]


def _records_in_use(state: State) -> list[bytes]:
    from .attestation import key_records

    found = [*certificate_records(state), *key_records(state.attestation)]
    for folder in state.accounts.glob("*"):
        entries = records.FileNotes(folder / "key.json", spare=True)
        if entries.damage:
            raise records.Damaged(entries.damage)
        found += [entry["record"].encode() for entry in entries.values.values()]
    return found
