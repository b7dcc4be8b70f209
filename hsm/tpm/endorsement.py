"""The endorsement key and its certificate (TCG EK Credential Profile), which say which TPM this is."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from tpm2_pytss import (
    ESYS_TR,
    TPM2_ALG,
    TPM2_SE,
    TPM2B_ENCRYPTED_SECRET,
    TPM2B_ID_OBJECT,
    TPMA_OBJECT,
)
from tpm2_pytss.utils import NoSuchIndex, NVReadEK, create_ek_template

from .. import der
from ..errors import BadInput, HsmError
from ..userfiles.pem import certificates_in
from ..userfiles.text import read_bytes
from . import objects
from .connection import Connection
from .records import Wrapped

MAX_CERTIFICATES = 6

# NV index of the certificate: the template of its key. The order is part of a TPM's inventory line.
_TEMPLATES = {
    0x01C00002: "EK-RSA2048",
    0x01C0000A: "EK-ECC256",
    0x01C00012: "EK-HIGH-RSA2048",
    0x01C00014: "EK-HIGH-ECC256",
    0x01C00016: "EK-HIGH-ECC384",
    0x01C0001C: "EK-HIGH-RSA3072",
}
_ISSUER_INDEXES = range(0x01C00100, 0x01C00200)
_PERSISTENT_KEYS = range(0x81010000, 0x81020000)


def certificates(tpm: Connection) -> list[bytes]:
    """The endorsement certificate, then any of its issuers' that came with it."""
    if file := tpm.uri.files.get("ek-certificate"):
        return _from_file(file)[:MAX_CERTIFICATES]
    read = NVReadEK(tpm.esapi)
    present = (index for index in _TEMPLATES if tpm.find(index) is not None)
    own = next(filter(None, (_split(read(index)) for index in present)), None)
    if own is None:
        raise BadInput(
            "this TPM stores no endorsement certificate.\n"
            "Fetch it with tpm2_getekcertificate, and add ek-certificate=FILE to the tpm: URI."
        )
    issuers = b"".join(
        read(index) for index in tpm.handles(_ISSUER_INDEXES.start) if index in _ISSUER_INDEXES
    )
    return (own[:1] + _split(issuers))[:MAX_CERTIFICATES]


def _from_file(file: Path) -> list[bytes]:
    data = read_bytes(file)
    try:
        return certificates_in(data, str(file))
    except BadInput:
        # In a dump of an NV index, anything may follow the certificate.
        dumped = _split(data)
        if not dumped:
            raise
        return certificates_in(dumped[0], str(file))


def _split(data: bytes) -> list[bytes]:
    """The certificates at the start of an NV index, without the padding after them."""
    found = []
    with suppress(ValueError):
        while data[:1] == b"\x30":
            end = der.span(data)[1]
            found.append(data[:end])
            data = data[end:]
    return found


def public_key(certificate: bytes) -> bytes:
    """The SubjectPublicKeyInfo. Manufacturers' certificates are often too untidy for a strict parser."""
    try:
        return der.children(der.children(certificate)[0])[6]
    except (ValueError, IndexError):
        raise BadInput("the TPM's endorsement certificate is damaged") from None


def activate(tpm: Connection, attestation_key: Wrapped, credential: bytes, seed: bytes) -> bytes:
    """The secret in a credential, which the TPM gives up only if it holds both keys."""
    blobs = objects.unmarshal(TPM2B_ID_OBJECT, credential), objects.unmarshal(TPM2B_ENCRYPTED_SECRET, seed)
    subject = objects.load(tpm, attestation_key)
    with tpm.authorized(ESYS_TR.ENDORSEMENT, "the TPM's endorsement hierarchy", "endorsement-password-file"):
        key, public = _open_key(tpm, public_key(certificates(tpm)[0]))
        session = ESYS_TR.PASSWORD
        if not public.publicArea.objectAttributes & TPMA_OBJECT.USERWITHAUTH:
            session = tpm.keep(
                tpm.esapi.start_auth_session(
                    ESYS_TR.NONE, ESYS_TR.NONE, TPM2_SE.POLICY, None, TPM2_ALG.SHA256
                )
            )
            tpm.esapi.policy_secret(ESYS_TR.ENDORSEMENT, session, expiration=0)
    secret = tpm.esapi.activate_credential(subject, key, *blobs, session2=session)
    return bytes(secret)


def _open_key(tpm: Connection, spki: bytes) -> tuple[ESYS_TR, Any]:
    """The key with this public half: a persistent copy if there is one, since making it again is slow."""
    for number in tpm.handles(_PERSISTENT_KEYS.start):
        if number in _PERSISTENT_KEYS:
            key = tpm.esapi.tr_from_tpmpublic(number)
            public = tpm.public_area(key)
            if _matches(public, spki):
                return key, public
    read = NVReadEK(tpm.esapi)
    for name in _TEMPLATES.values():
        try:
            _, template = create_ek_template(name, read)
        except (ValueError, NoSuchIndex):
            continue
        key, public, *_ = tpm.esapi.create_primary(None, template, ESYS_TR.ENDORSEMENT)
        tpm.keep(key)
        if _matches(public, spki):
            return key, public
        tpm.flush(key)
    raise HsmError("the endorsement certificate is not for any key of this TPM")


def _matches(public: Any, spki: bytes) -> bool:
    try:
        return bool(public.to_der() == spki)
    except ValueError:
        return False
