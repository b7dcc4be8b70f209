"""The PEM blocks that open a TPM key again.

TSS2 PRIVATE KEY      the TPMKey of draft-bottomley-tpm2-keys, as other tools read and write it
PKENROLL TPM HANDLE   SEQUENCE { version 1, handle INTEGER, public OCTET STRING }
PKENROLL SEALED KEY   SEQUENCE { version 1, key type UTF8String, SubjectPublicKeyInfo, OCTET STRING },
                      after a TSS2 block of sealed data: the AES-256-GCM key that opens the OCTET STRING
"""

from dataclasses import dataclass

from .. import der
from ..algorithms import Algorithm, algorithm
from ..errors import BadInput
from ..userfiles.pem import blocks, is_der, to_pem
from .uri import PERSISTENT_HANDLES

OWNER = 0x40000001  # as a parent: the standard primary key of the owner hierarchy

_TSS2, _HANDLE, _SEALED = "TSS2 PRIVATE KEY", "PKENROLL TPM HANDLE", "PKENROLL SEALED KEY"
_LOADABLE_KEY, _SEALED_DATA = der.oid("2.23.133.10.1.3"), der.oid("2.23.133.10.1.5")
_VERSION = der.unsigned(b"\1")
_EMPTY_AUTH, _DESCRIPTION, _RSA_PARENT = 0xA0, 0xA4, 0xA5
_TRUE = b"\x01\x01\xff"
_UTF8_STRING = 0x0C


@dataclass(frozen=True)
class Wrapped:
    """An object that only its parent can load: a TPM2B_PUBLIC and a TPM2B_PRIVATE."""

    parent: int
    public: bytes
    private: bytes
    rsa_parent: bool = False
    empty_auth: bool = True

    def pem(self, kind: bytes = _LOADABLE_KEY) -> bytes:
        flags = ((_EMPTY_AUTH, self.empty_auth), (_RSA_PARENT, self.rsa_parent))
        options = (der.element(tag, _TRUE) for tag, is_set in flags if is_set)
        parts = _integer(self.parent), _octets(self.public), _octets(self.private)
        return to_pem(_TSS2, der.sequence(kind, *options, *parts))


@dataclass(frozen=True)
class Persistent:
    """A key at a persistent handle, with its TPM2B_PUBLIC, so that another key there is noticed."""

    handle: int
    public: bytes

    def pem(self) -> bytes:
        return to_pem(_HANDLE, der.sequence(_VERSION, _integer(self.handle), _octets(self.public)))


@dataclass(frozen=True)
class Sealed:
    """A software key, encrypted under a secret that only the TPM can unseal."""

    secret: Wrapped
    algorithm: Algorithm
    spki: bytes
    ciphertext: bytes

    def pem(self) -> bytes:
        name = der.element(_UTF8_STRING, self.algorithm.name.encode())
        fields = der.sequence(_VERSION, name, self.spki, _octets(self.ciphertext))
        return self.secret.pem(_SEALED_DATA) + to_pem(_SEALED, fields)


def read(data: bytes) -> Wrapped | Persistent | Sealed:
    found = [(_TSS2, data)] if is_der(data) else blocks(data)
    ours = [(label, body) for label, body in found if label in (_TSS2, _HANDLE, _SEALED)]
    labels = [label for label, _ in ours]
    try:
        if labels == [_TSS2]:
            return _wrapped(ours[0][1], _LOADABLE_KEY)
        if labels == [_HANDLE]:
            handle, public = _versioned(ours[0][1])
            return Persistent(_handle(handle), der.contents(public, der.OCTET_STRING))
        if labels == [_TSS2, _SEALED]:
            name, spki, ciphertext = _versioned(ours[1][1])
            kind = algorithm(der.contents(name, _UTF8_STRING).decode())
            secret = _wrapped(ours[0][1], _SEALED_DATA)
            return Sealed(secret, kind, spki, der.contents(ciphertext, der.OCTET_STRING))
    except ValueError:
        raise BadInput("this is not a TPM key, or it is damaged") from None
    raise BadInput(f"there must be exactly one {_TSS2} here")


def _wrapped(encoded: bytes, expected: bytes) -> Wrapped:
    kind, *options, parent, public, private = der.children(encoded)
    tagged = {option[0]: der.contents(option, option[0]) for option in options}
    if not kind.startswith(expected[:-1]):
        raise ValueError("not a TPMKey")
    if kind != expected or not tagged.keys() <= {_EMPTY_AUTH, _DESCRIPTION, _RSA_PARENT}:
        raise BadInput("this TPM key is sealed data, needs importing or has a policy, which is not supported")
    # Some tools write TRUE as 1.
    rsa_parent, empty_auth = (tagged.get(tag, b"\0")[-1:] != b"\0" for tag in (_RSA_PARENT, _EMPTY_AUTH))
    blobs = (der.contents(part, der.OCTET_STRING) for part in (public, private))
    return Wrapped(_handle(parent), next(blobs), next(blobs), rsa_parent, empty_auth)


def _versioned(encoded: bytes) -> list[bytes]:
    version, *fields = der.children(encoded)
    if version != _VERSION:
        raise BadInput("this TPM key was written by a later release of pkenroll; upgrade to open it")
    return fields


def _handle(element: bytes) -> int:
    # Unsigned on purpose: some tools write 0x81000001 as a negative number. Zero is an old name for OWNER.
    handle = int.from_bytes(der.contents(element, der.INTEGER)) or OWNER
    if handle != OWNER and handle >> 24 == OWNER >> 24:
        raise BadInput(
            f"this key is under the hierarchy {handle:#x}, and only the owner's is supported.\n"
            "Make it persistent with tpm2_evictcontrol, and name it with tpm:?handle="
        )
    if handle != OWNER and handle not in PERSISTENT_HANDLES:
        raise ValueError("not a handle")
    return handle


def _integer(value: int) -> bytes:
    return der.unsigned(value.to_bytes(4))


def _octets(value: bytes) -> bytes:
    return der.element(der.OCTET_STRING, value)
