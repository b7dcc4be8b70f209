"""Writing an HPKE message to a checked certificate, and opening one with a state directory's keys."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from agent.core.errors import ConfigError, TryLater
from firmware_shims import hpke
from firmware_shims.hmac import hmac, wipe
from hsm import DecryptionError, HsmError, KemKey
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.software.postquantum import encapsulate
from hsm.userfiles import pem

from ..state.directory import State
from ..state.generation import Generation
from ..state.records import Damaged
from ..state.store import CertificateStore
from .extensions import BadRecipient, title
from .recipient import Recipient, check_recipient

Source = str | os.PathLike[str] | bytes | Sequence[str | os.PathLike[str] | bytes]


def encrypt(
    chain: Source,
    plaintext: bytes,
    *,
    trust: Source,
    identifier: str | None = None,
    info: bytes = b"",
    crl: Source | None = None,
) -> bytes:
    """An HPKE message that only the key of this ML-KEM certificate opens. It does not show who sent it.

    `chain`, `trust` and `crl` are each a file's path, its contents, or a list of those. Without `identifier`,
    any device under `trust` is accepted. Raises `EnrollError` with the reason if the chain is refused, or
    `hsm.HsmError` for a file that cannot be read.
    """
    recipient = check_recipient(
        _read(chain, "chain", pem.read_certificates, pem.certificates_in),
        _read(trust, "trust", pem.read_certificates, pem.certificates_in),
        identifier,
        None if crl is None else _read(crl, "crl", pem.read_crls, pem.crls_in),
    )
    return seal(recipient, plaintext, info)


def _read(
    source: Source,
    what: str,
    from_file: Callable[[Path], list[bytes]],
    parse: Callable[[bytes, str], list[bytes]],
) -> list[bytes]:
    if isinstance(source, bytes | bytearray | memoryview):
        return parse(bytes(source), what)
    if isinstance(source, str) and "-----BEGIN " in source:
        return parse(source.encode(), what)
    if isinstance(source, str | os.PathLike):
        return from_file(Path(source))
    return [found for part in source for found in _read(part, what, from_file, parse)]


def seal(recipient: Recipient, plaintext: bytes, info: bytes = b"") -> bytes:
    if isinstance(plaintext, str) or isinstance(info, str):
        raise TypeError("plaintext and info must be bytes")
    if len(plaintext) > hpke.MAX_PLAINTEXT:
        raise ConfigError(
            f"the secret has more than {hpke.MAX_PLAINTEXT} bytes.\nEncrypt it under a key, and send that key"
        )
    try:
        enc, secret = encapsulate(recipient.algorithm, recipient.spki)
    except ValueError:
        raise BadRecipient(f"the ML-KEM key in {title(recipient.certificate)} is malformed") from None
    key, nonce = hpke.key_schedule(len(enc), lambda data: hmac(secret, data), info)
    try:
        return enc + ChaCha20Poly1305(key).encrypt(nonce, plaintext, None)
    finally:
        wipe(key)


def usual_name(state: State) -> str:
    """That of the only live ML-KEM certificate, if there is just one."""
    names = []
    for name in state.names():
        with suppress(Damaged):
            live = CertificateStore(state, name).live()
            names += [name] if live and algorithm(live.settings.key_type).is_kem else []
    return names[0] if len(names) == 1 else "default"


def decrypt(store: CertificateStore, message: bytes, info: bytes = b"") -> bytes:
    """By the live key, or else the previous one."""
    failures: list[HsmError] = []
    for generation in _kem_generations(store):
        try:
            with (
                closing(open_backend(generation.settings.key, store.state.root)) as backend,
                closing(backend.open(generation.key_file.read_bytes())) as key,
            ):
                assert isinstance(key, KemKey)
                return key.decrypt(message, info)
        except HsmError as error:
            failures.append(error)
    # A key that could not be tried may be the right one, so its trouble is the news.
    untried = [error for error in failures if not isinstance(error, DecryptionError)]
    if untried:
        raise min(untried, key=lambda error: error.exit_status != TryLater.exit_status)
    raise DecryptionError(
        f"{failures[0]}.\nA message opens until the second renewal after it was made. "
        "Check --info and --name, or have it encrypted again"
    )


def _kem_generations(store: CertificateStore) -> list[Generation]:
    live = store.live()
    if live is None:
        raise ConfigError(
            f"there is no live certificate named {store.name} in {store.state.root}.\n"
            "Check --state and --name"
        )
    earlier = [each for each in store.generations() if each.number < live.number and each.is_intact()]
    found = [each for each in (live, *earlier[-1:]) if algorithm(each.settings.key_type).is_kem]
    if not found:
        raise ConfigError(
            f"the certificate named {store.name} has a {live.settings.key_type} key, which cannot decrypt.\n"
            "Give the --name of one that was enrolled with --key-type ml-kem-768"
        )
    return found
