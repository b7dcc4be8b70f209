"""`packed` attestation statements, for boards and PKCS#11 tokens."""

from hashlib import sha256

from .. import cbor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import Key, SigningKey

_ES256 = -7


def key_binding_message(key_authorization: bytes, spki: bytes) -> bytes:
    """A key authorization names only the account, which a gateway owns. Signing this names the key too."""
    return b"pkenroll key binding v1\0" + sha256(key_authorization).digest() + sha256(spki).digest()


class PackedAttester:
    def __init__(self, attestation_key: "SigningKey", x5c: "list[bytes]") -> None:
        self._key = attestation_key
        self._x5c = x5c

    def statement(self, key_authorization: bytes, key: "Key") -> bytes:
        members = {
            "alg": _ES256,
            "sig": self._key.sign_x509(key_authorization),
            "x5c": self._x5c,
            "keyBinding": self._key.sign_x509(key_binding_message(key_authorization, key.spki)),
        }
        return cbor.dumps({"fmt": "packed", "attStmt": members})
