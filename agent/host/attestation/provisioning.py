"""Getting an attestation key certified. The key is stored first, so that an interrupted attempt resumes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from cryptography import x509
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from agent.core.acme.interfaces import Http
from agent.core.acme.replies import BadReply
from agent.core.errors import ConfigError
from hsm import der
from hsm.algorithms import algorithm
from hsm.keys import Backend

from . import client, identity
from .identity import LIVE, PENDING, Identity, encode

if TYPE_CHECKING:
    from hsm.tpm import TpmBackend

_NOT_OURS = "this certificate is not for the attestation key that awaits one here.\nMake a new request"


def is_tpm(backend: Backend) -> bool:
    """Without importing the TPM back end, whose library may be absent."""
    return backend.record_name == "key.tss.pem"


class Pending:
    """An attestation key for `packed` statements: the operator says whose it is."""

    spki: bytes

    def __init__(self, backend: Backend, folder: Path, record: bytes | None) -> None:
        self._backend = backend
        self._folder = folder
        self._record = self._open(record)
        if self._record != record:
            Identity(backend.record_name, self._record).write(folder / PENDING)

    def _open(self, record: bytes | None) -> bytes:
        key = self._backend.open(record) if record else self._backend.generate(algorithm("p256"))
        try:
            self.spki = key.spki
            return record or self._backend.record(key)
        finally:
            key.close()

    def request(self) -> dict[str, Any]:
        return {"format": "packed", "publicKey": encode(self.spki)}

    def accept(self, response: dict[str, Any]) -> list[str]:
        """Install what `pkenroll ca attestation certify` answered."""
        return self.install(client.chain(response))

    def install(self, x5c: list[bytes]) -> list[str]:
        """Make this the device's attestation key, and return the identifiers that it attests."""
        try:
            names = identity.identifiers(x5c[0])
        except (ValueError, x509.ExtensionNotFound):
            raise BadReply("the CA's reply is not an attestation certificate for this kind of key") from None
        if self.spki not in der.children(der.children(x5c[0])[0]):
            raise ConfigError(_NOT_OURS)
        previous = Identity.read(self._folder / LIVE)
        Identity(self._backend.record_name, self._record, x5c).write(self._folder / LIVE)
        (self._folder / PENDING).unlink()
        if previous and previous.record != self._record:
            if previous.record_name == self._backend.record_name:
                self._backend.delete(previous.record)
            (self._folder / previous.key_file).unlink(missing_ok=True)
        return names


class PendingTpm(Pending):
    """A TPM's attestation key: its endorsement key says whose it is."""

    _backend: "TpmBackend"

    def _open(self, record: bytes | None) -> bytes:
        from hsm.tpm.attestation import AttestationKey, endorsement_certificates

        self._endorsement = endorsement_certificates(self._backend)
        self._key = AttestationKey(self._backend, record)
        if record and not self._key.is_loadable():
            self._key = AttestationKey(self._backend)
        self.spki = self._key.spki
        return self._key.record

    def request(self) -> dict[str, Any]:
        return {
            "format": "tpm",
            "endorsementCertificates": [encode(each) for each in self._endorsement],
            "attestationKey": encode(self._key.public_area),
        }

    def _secret(self, challenge: dict[str, Any]) -> bytes:
        return self._key.activate(client.binary(challenge, "credential"), client.binary(challenge, "seed"))

    async def activate(self, http: Http, directory_url: str) -> list[str]:
        challenge = await client.post(http, directory_url, "challenge", self.request())
        answer = {"expires": challenge.get("expires"), "secret": encode(self._secret(challenge))}
        reply = await client.post(http, directory_url, "activate", self.request() | answer)
        return self.install(client.chain(reply))

    def accept(self, response: dict[str, Any]) -> list[str]:
        if response.get("publicKey") != encode(self.spki):
            raise ConfigError(_NOT_OURS)
        sealed, *issuers = client.chain(response)
        try:
            return self.install([AESGCM(self._secret(response)).decrypt(bytes(12), sealed, None), *issuers])
        except (InvalidTag, ValueError):
            raise BadReply("the CA's reply is damaged") from None


def pending(backend: Backend, folder: Path, create: bool = True) -> Pending:
    """The key that awaits a certificate, made now if there is none."""
    waiting = Identity.read(folder / PENDING)
    record = waiting.record if waiting and waiting.record_name == backend.record_name else None
    if record is None and not create:
        raise ConfigError(
            f"no attestation key of this kind awaits a certificate in {folder}.\n"
            "Give the --state and --key that pkenroll attestation request had"
        )
    return (PendingTpm if is_tpm(backend) else Pending)(backend, folder, record)
