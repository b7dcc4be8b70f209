"""The attestation key: a restricted key, which signs statements about the TPM only if the TPM wrote them."""

from dataclasses import dataclass

from tpm2_pytss import ESYS_TR, TPM2_ALG, TPM2B_PUBLIC, TPMT_SIG_SCHEME

from ..algorithms import algorithm
from ..errors import BadInput
from ..keys import Key
from . import endorsement, objects, records
from .backend import TpmBackend
from .connection import Connection
from .errors import ForeignKey
from .keys import TpmKey


@dataclass(frozen=True)
class Certified:
    """What TPM2_Certify gave: a TPMT_PUBLIC, the TPMS_ATTEST about it, and a TPMT_SIGNATURE over that."""

    public_area: bytes
    info: bytes
    signature: bytes


class AttestationKey:
    """An RSA-2048 key that signs with PKCS#1 v1.5 and SHA-256. It is made afresh unless `record` is given."""

    def __init__(self, backend: TpmBackend, record: bytes | None = None) -> None:
        self._tpm = backend.tpm
        if record is None:
            record = self._tpm.run(lambda tpm: objects.create(tpm, objects.attestation_template())).pem()
        wrapped = records.read(record)
        if not isinstance(wrapped, records.Wrapped):
            raise BadInput("this is not a TPM attestation key")
        self._wrapped = wrapped
        self.record = record
        self.public_area = wrapped.public[2:]
        self.spki: bytes = objects.unmarshal(TPM2B_PUBLIC, wrapped.public).to_der()

    def is_loadable(self) -> bool:
        try:
            self._tpm.run(lambda tpm: objects.load(tpm, self._wrapped))
        except ForeignKey:
            return False
        return True

    def activate(self, credential: bytes, seed: bytes) -> bytes:
        return self._tpm.run(lambda tpm: endorsement.activate(tpm, self._wrapped, credential, seed))

    def certify(self, key: Key, extra_data: bytes) -> Certified:
        """Certify `key` if the TPM holds it; otherwise a signing key that is made for this and dropped."""
        if not isinstance(key, TpmKey):
            template = objects.signing_template(algorithm("p256"))
            key = TpmKey(self._tpm, self._tpm.run(lambda tpm: objects.create(tpm, template)))

        def operation(tpm: Connection) -> Certified:
            signer = objects.load(tpm, self._wrapped)
            with key.loaded(tpm) as subject:
                info, signature = tpm.esapi.certify(subject, signer, extra_data, _own_scheme())
            return Certified(key.record.public[2:], bytes(info), signature.marshal())

        return self._tpm.run(operation)

    def sign(self, message: bytes) -> bytes:
        """A TPMT_SIGNATURE over a short message. The TPM hashes it, to see that it is no forged statement."""

        def operation(tpm: Connection) -> bytes:
            digest, ticket = tpm.esapi.hash(message, TPM2_ALG.SHA256, ESYS_TR.OWNER)
            signature = tpm.esapi.sign(objects.load(tpm, self._wrapped), digest, _own_scheme(), ticket)
            return bytes(signature.marshal())

        return self._tpm.run(operation)


def endorsement_certificates(backend: TpmBackend) -> list[bytes]:
    return backend.tpm.run(endorsement.certificates)


def endorsement_key(backend: TpmBackend) -> bytes:
    """The SubjectPublicKeyInfo that the CA's inventory knows this TPM by."""
    return endorsement.public_key(endorsement_certificates(backend)[0])


def _own_scheme() -> TPMT_SIG_SCHEME:
    return TPMT_SIG_SCHEME(scheme=TPM2_ALG.NULL)
