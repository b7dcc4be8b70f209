"""What answers device-attest-01 on a host: a `tpm` statement from a TPM, else a `packed` one."""

import hashlib
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, cast

from agent.core import cbor
from agent.core.acme.interfaces import Http
from agent.core.errors import ConfigError
from agent.core.holder.packed import PackedAttester, key_binding_message
from hsm import Key, SigningKey
from hsm.backends import open_backend
from hsm.keys import Backend

from . import factory, identity, provisioning
from .identity import FACTORY, LIVE, Identity

if TYPE_CHECKING:
    from hsm.tpm import TpmBackend

_RS256 = -257


class Attester:
    def __init__(self, backend: Backend, stored: Identity) -> None:
        self._backend = backend
        self._record = stored.record
        self._x5c = list(stored.x5c)

    def identifiers(self) -> list[str]:
        return identity.identifiers(self._x5c[0])

    def statement(self, key_authorization: bytes, key: Key) -> bytes:
        with closing(cast(SigningKey, self._backend.open(self._record))) as attestation_key:
            return PackedAttester(attestation_key, self._x5c).statement(key_authorization, key)


class _TpmAttester(Attester):
    def __init__(self, backend: Backend, stored: Identity) -> None:
        from hsm.tpm.attestation import AttestationKey

        super().__init__(backend, stored)
        self.key = AttestationKey(cast("TpmBackend", backend), stored.record)

    def statement(self, key_authorization: bytes, key: Key) -> bytes:
        certified = self.key.certify(key, hashlib.sha256(key_authorization).digest())
        members = {
            "ver": "2.0",
            "alg": _RS256,
            "x5c": self._x5c,
            "sig": certified.signature,
            "certInfo": certified.info,
            "pubArea": certified.public_area,
        }
        if key.held != "tpm":
            members["keyBinding"] = self.key.sign(key_binding_message(key_authorization, key.spki))
        return cbor.dumps({"fmt": "tpm", "attStmt": members})


class _FactoryAttester(Attester):
    """The factory key is opened for each statement, in a place that may differ from the order's key's."""

    def __init__(self, backend: Backend, stored: Identity, state: Path) -> None:
        super().__init__(backend, stored)
        self._place, self._state = stored.place, state

    def identifiers(self) -> list[str]:
        return []  # the CA's operator chooses which part of the certificate names the device

    def statement(self, key_authorization: bytes, key: Key) -> bytes:
        with (
            closing(open_backend(self._place, self._state)) as backend,
            closing(cast(SigningKey, backend.open(self._record))) as factory_key,
        ):
            algorithm = factory.ALGORITHMS[factory_key.algorithm.name]
            return PackedAttester(factory_key, self._x5c).statement(key_authorization, key, algorithm)


def load_attester(backend: Backend, folder: Path) -> Attester | None:
    """The attester that `folder` holds, if it has been certified or has a factory certificate."""
    stored = Identity.read(folder / LIVE)
    if stored is None:
        imported = Identity.read(folder / FACTORY)
        return _FactoryAttester(backend, imported, folder.parent) if imported else None
    if stored.record_name != backend.record_name:
        raise ConfigError(
            f"the attestation key in {folder} is held in another kind of place than --key names.\n"
            "Use the --key that it was certified with"
        )
    return (_TpmAttester if provisioning.is_tpm(backend) else Attester)(backend, stored)


async def open_attester(backend: Backend, folder: Path, directory_url: str, http: Http) -> Attester:
    """A TPM gets its attestation certificate now if it has none, or has been cleared or replaced since."""
    attester = load_attester(backend, folder)
    if isinstance(attester, _FactoryAttester):
        return attester
    if provisioning.is_tpm(backend) and not (
        isinstance(attester, _TpmAttester) and attester.key.is_loadable()
    ):
        pending = cast(provisioning.PendingTpm, provisioning.pending(backend, folder))
        await pending.activate(http, directory_url)
        attester = load_attester(backend, folder)
    if attester is None:
        raise ConfigError(
            "this device has no attestation certificate, and only a TPM can get one by itself.\n"
            "Use --key tpm:, or have the operator run: pkenroll attestation certify. "
            "For a factory certificate, run: pkenroll attestation import"
        )
    return attester
