"""A live certificate and its key, for Python's `ssl`."""

import ssl
from pathlib import Path

from agent.core.errors import ConfigError, EnrollError
from agent.core.holder.certificate import chain_from_pem
from agent.core.holder.local import certified_key
from hsm import der
from hsm.algorithms import algorithm, names
from hsm.userfiles.pem import read_certificates

from .state.directory import State, check_name
from .transport.https import add_roots

_IN_HARDWARE = {"key.tss.pem": "a TPM", "key.uri": "a token"}


def tls_context(
    state: str | Path | None = None, name: str = "default", *, trust: str | Path, server_side: bool = False
) -> ssl.SSLContext:
    """A context that presents the live certificate's whole chain, and verifies the peer against `trust`.

    `trust` is a file of roots. With `server_side`, every client must present a certificate. The key must be
    a signing key in a file. A context keeps its pair, so make a new one after a renewal.
    """
    link = State(state).live / check_name(name)
    try:
        folder = link.resolve(strict=True)  # once, so that a renewal cannot come between key and chain
        _check_key(folder, name)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
        context.load_cert_chain(folder / "fullchain.pem", folder / "key.pem")
    except FileNotFoundError:
        raise EnrollError(f"there is no live certificate in {link}.\nSee: pkenroll status") from None
    except PermissionError:
        raise ConfigError(
            f"this user may not read {link}.\nPass one of its groups to `pkenroll enroll --group`"
        ) from None
    except ssl.SSLError as error:
        raise ConfigError(
            f"{ssl.OPENSSL_VERSION} cannot use the pair in {link}: {error.reason or error}.\n"
            "Enroll a p256 key with a CA whose chain it can read"
        ) from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    if not add_roots(context, read_certificates(Path(trust))):
        raise ConfigError(f"{ssl.OPENSSL_VERSION} can use none of the roots in {trust}")
    return context


def _check_key(folder: Path, name: str) -> None:
    try:
        key_id = der.children(certified_key(chain_from_pem((folder / "cert.pem").read_bytes())[0]))[0]
    except ValueError:
        raise EnrollError(f"{folder / 'cert.pem'} is damaged.\n`pkenroll renew` replaces it") from None
    for kind in map(algorithm, names()):
        if kind.is_kem and kind.key_id == key_id:
            raise ConfigError(
                f"{name} has an {kind.name} key, which cannot sign a TLS handshake.\n"
                "Enroll a second certificate for TLS: pkenroll enroll --name tls --key-type p256"
            )
    for file, holder in _IN_HARDWARE.items():
        if (folder / file).exists():
            raise ConfigError(
                f"the key of {name} is in {holder}, and Python's ssl module loads only a key in a file.\n"
                f"Give {file} to a program that uses OpenSSL's provider for it, or enroll a key in a file"
            )
