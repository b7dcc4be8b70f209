"""The library calls. `agent.host` exports them."""

import asyncio
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from agent.core.acme.notes import Notes
from agent.core.errors import ConfigError
from agent.core.holder.local import LocalHolder
from hsm import Key
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.keys import Backend
from hsm.software import SoftwareBackend
from hsm.userfiles import durable
from hsm.userfiles.pem import to_pem

from . import keys
from .account.accounts import connect
from .clock import SystemClock
from .options import enrollment_from
from .ordering import HostRequest
from .state.directory import State
from .state.store import CertificateStore


@dataclass(frozen=True)
class Issued:
    """A checked chain, in DER, leaf first."""

    chain: tuple[bytes, ...]

    @property
    def certificate(self) -> x509.Certificate:
        return x509.load_der_x509_certificate(self.chain[0])

    @property
    def pem(self) -> bytes:
        return b"".join(to_pem("CERTIFICATE", certificate) for certificate in self.chain)


def generate_key(key_type: str, file: str | Path | None = None) -> Key:
    """A new software key, also saved as PKCS#8 with mode 0600 if `file` is given. No file is overwritten."""
    backend = SoftwareBackend()
    key = backend.generate(algorithm(key_type))
    if file is not None:
        if Path(file).exists():
            raise ConfigError(f"{file} exists.\nUse load_key, or choose another file")
        durable.write(Path(file), backend.record(key))
    return key


def load_key(where: str | Path) -> Key:
    """The key in a PKCS#8 file, or the one that a `pkcs11:` or `tpm:` URI names."""
    key = open_backend(str(where)).existing()
    if key is None:
        raise ConfigError("that URI names no existing key")
    return key


def open_live_key(state: str | Path | None = None, name: str = "default") -> AbstractContextManager[Key]:
    """The key of a live certificate, wherever it is held, for use in a `with` statement."""
    store = CertificateStore(State(state), name)
    key_file = store.link / SoftwareBackend.record_name
    try:
        store.live()
    except PermissionError:  # a member of `--group` may read the key, and not the settings beside it
        if key_file.exists():
            return closing(SoftwareBackend().open(key_file.read_bytes()))
    return keys.live_key(store)


class _Caller(Backend):
    """The caller keeps the key and the chain: nothing of them is stored or exported."""

    def record(self, key: Key) -> bytes:
        return b""

    def staged(self) -> None:
        return None

    def stage(self, record: bytes) -> None:
        pass

    def commit(self, record: bytes, chain: list[bytes]) -> None:
        pass


async def order_with_popkey_async(
    identifiers: Sequence[str],
    key: Key | PrivateKeyTypes,
    *,
    ca: str,
    trust: str | Path | None = None,
    state: str | Path | None = None,
    invitation: tuple[str, str] | None = None,
    agree_tos: bool = False,
    proof: str = "auto",
    profile: str | None = None,
    http_01: str | None = None,
    webroot: str | Path | None = None,
    dns_hook: str | None = None,
    dns_resolver: str | None = None,
    tls_alpn_01: str | None = None,
) -> Issued:
    """`order_with_popkey`, for a running event loop."""
    given = dict(locals(), id=[identifiers] if isinstance(identifiers, str) else list(identifiers), key=None)
    wanted, ours, caller = enrollment_from(given), _adopt(key), _Caller()
    async with (
        wanted.state.locked(),
        connect(wanted.state, wanted.settings.ca, SystemClock(), wanted.account_settings) as connection,
    ):
        request = HostRequest(wanted.settings, connection.roots)
        holder = LocalHolder(
            wanted.settings.ids, ours.algorithm, caller, caller, ours, dialects=request.dialects
        )
        return Issued(tuple(await connection.order(holder, request, Notes(), ours)))


def order_with_popkey(
    identifiers: Sequence[str],
    key: Key | PrivateKeyTypes,
    *,
    ca: str,
    trust: str | Path | None = None,
    state: str | Path | None = None,
    invitation: tuple[str, str] | None = None,
    agree_tos: bool = False,
    proof: str = "auto",
    profile: str | None = None,
    http_01: str | None = None,
    webroot: str | Path | None = None,
    dns_hook: str | None = None,
    dns_resolver: str | None = None,
    tls_alpn_01: str | None = None,
) -> Issued:
    """Get a certificate for `key`, proving possession in whichever way the CA takes.

    `invitation` is the (kid, base64url key) of an external account binding; the other arguments are those of
    `pkenroll enroll`. Only the account is kept in `state`. Raises `EnrollError`; `hsm.HsmError` for a key
    or a file that cannot be used; or `OSError` if `state` cannot be read or written.
    """
    return asyncio.run(order_with_popkey_async(**locals()))


def _adopt(key: Key | PrivateKeyTypes) -> Key:
    if isinstance(key, Key):
        return key
    encoding, form = serialization.Encoding.DER, serialization.PrivateFormat.PKCS8
    return SoftwareBackend().open(key.private_bytes(encoding, form, serialization.NoEncryption()))
