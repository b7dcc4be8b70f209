"""`packed` attestation statements, for boards and PKCS#11 tokens."""

from hashlib import sha256

from .. import cbor
from ..encoding import b64url_decode
from ..errors import Refused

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

    def statement(self, key_authorization: bytes, key: "Key", alg: int = _ES256) -> bytes:
        # A key authorization has the form of what a JWS signs, and a factory key may also sign JWTs.
        token = key_authorization.split(b".")[0]
        header = b64url_decode(token[: len(token) // 4 * 4].decode()).replace(b"\0", b"")
        if b'"alg"' in header or b"\\u006" in header:
            raise Refused("this token is the header of a JWS, so it is not attested")
        members = {
            "alg": alg,
            "sig": self._key.sign_x509(key_authorization),
            "x5c": self._x5c,
            "keyBinding": self._key.sign_x509(key_binding_message(key_authorization, key.spki)),
        }
        return cbor.dumps({"fmt": "packed", "attStmt": members})
