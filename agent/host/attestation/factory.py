"""A key and certificate that the device's factory, or an earlier CA, gave it."""

from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from agent.core.errors import ConfigError
from hsm import SigningKey, der
from hsm.backends import open_backend, storable
from hsm.userfiles.pem import read_certificates

from ..state.records import Damaged
from .identity import FACTORY, LIVE, Identity

MAX_CHAIN = 6
MAX_CHAIN_BYTES = 12 << 10  # with two RSA signatures, a statement stays below the 16 KiB that the CA takes

# COSE's numbers for how each type of key signs a certificate
ALGORITHMS = {"p256": -7, "p384": -35, "p521": -36, "ed25519": -8} | dict.fromkeys(
    ("rsa2048", "rsa3072", "rsa4096"), -257
)


class FactoryKey(NamedTuple):
    key_type: str
    spki: bytes
    identity: Identity


class _Certificate(NamedTuple):
    der: bytes
    issuer: bytes
    subject: bytes
    spki: bytes


def read(key: str, chain_files: Sequence[Path], state: Path | None = None) -> FactoryKey:
    """`key` is a file, or the URI of a key in a token or a TPM. The certificates may be in any order."""
    place = storable(key)
    certificates = [_parse(each, file) for file in chain_files for each in read_certificates(file)]
    with closing(open_backend(place, state)) as backend:
        found = backend.existing()
        if found is None:
            raise ConfigError(
                f"{place} names no key that exists.\n"
                "Add object= or id= to a pkcs11: URI, and handle= or key-file= to a tpm: URI"
            )
        with closing(found):
            if not isinstance(found, SigningKey) or found.algorithm.name not in ALGORITHMS:
                raise ConfigError(
                    f"a factory key must be ECDSA, RSA or Ed25519, and this one is {found.algorithm.name}"
                )
            x5c = _chain(found.spki, certificates, ", ".join(map(str, chain_files)))
            found.sign_x509(b"pkenroll trial signature")  # a missing password shows now, and not in an order
            stored = Identity(backend.record_name, backend.record(found), x5c, place)
            return FactoryKey(found.algorithm.name, found.spki, stored)


def install(factory: FactoryKey, folder: Path) -> None:
    """Make it what answers device-attest-01. Hold the state directory's lock."""
    if (folder / LIVE).exists():
        raise ConfigError(
            f"this device has an attestation certificate in {folder}, and that is used before any other.\n"
            "To use the factory certificate with another CA, give another --state"
        )
    previous = None
    with suppress(Damaged):  # importing again is how a damaged one is mended
        previous = Identity.read(folder / FACTORY)
    factory.identity.write(folder / FACTORY)
    if previous and previous.key_file != factory.identity.key_file:
        (folder / previous.key_file).unlink()


def _parse(encoded: bytes, file: Path) -> _Certificate:
    try:
        fields = [field for field in der.children(der.children(encoded)[0]) if field[0] != 0xA0]
        _, _, issuer, _, subject, spki, *_ = fields
    except (ValueError, IndexError):
        raise ConfigError(f"{file} holds a damaged certificate.\nCopy the file again") from None
    return _Certificate(encoded, issuer, subject, spki)


def _may_have_issued(parent: _Certificate, child: _Certificate) -> bool:
    """Some makers order the parts of a name differently in each place."""
    return parent.issuer != parent.subject and sorted(parent.subject) == sorted(child.issuer)


def _chain(spki: bytes, certificates: list[_Certificate], origin: str) -> list[bytes]:
    """The key's certificate, then all that may be its issuers. The CA has the root already."""
    certificates = list(dict.fromkeys(certificates))
    chain = [each for each in certificates if each.spki == spki]
    if len(chain) != 1:
        raise ConfigError(
            f"{origin} holds {len(chain)} certificates for this key.\n"
            "Give the one certificate that was issued for it, and its issuers"
        )
    for each in chain:
        chain += [other for other in certificates if _may_have_issued(other, each) and other not in chain]
    if len(chain) > MAX_CHAIN or sum(len(each.der) for each in chain) > MAX_CHAIN_BYTES:
        raise ConfigError(
            f"the chain in {origin} has more than {MAX_CHAIN} certificates or {MAX_CHAIN_BYTES} bytes.\n"
            "Leave out its upper issuers, and have the CA's operator list them among the roots"
        )
    return [each.der for each in chain]
