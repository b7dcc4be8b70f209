"""JWS as ACME uses it (RFC 8555 section 6.2), and account keys."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives.asymmetric import rsa

from ..errors import Problem, malformed
from ..pki import publickeys
from ..pki.publickeys import PublicKey
from ..wire import b64, binary, compact, json_object, unb64

_ML_DSA = ("ML-DSA-44", "ML-DSA-65", "ML-DSA-87")  # RFC 9964
# algorithm: how the names of its key types begin
_ALGORITHMS = {
    "ES256": "p256",
    "ES384": "p384",
    "ES512": "p521",
    "EdDSA": "ed25519",
    "Ed25519": "ed25519",
    "RS256": "rsa",
    "PS256": "rsa",
    **{name: name.lower() for name in _ML_DSA},
}
# (kty, the member that names its kind): key type, and the members that hold the key
_JWKS: dict[tuple[str, str], tuple[str, Sequence[str]]] = {
    ("EC", "P-256"): ("p256", "xy"),
    ("EC", "P-384"): ("p384", "xy"),
    ("EC", "P-521"): ("p521", "xy"),
    ("OKP", "Ed25519"): ("ed25519", "x"),
    ("RSA", ""): ("rsa", "en"),
    **{("AKP", name): (name.lower(), ["pub"]) for name in _ML_DSA},
}


@dataclass(frozen=True)
class Jws:
    header: dict[str, Any]
    payload: bytes
    signed: bytes
    signature: bytes

    @classmethod
    def parse(cls, document: object) -> "Jws":
        if not isinstance(document, dict) or document.keys() != {"protected", "payload", "signature"}:
            raise malformed("a JWS must be flattened, with exactly protected, payload and signature")
        header = json_object(binary(document, "protected"), "the protected header")
        if "crit" in header or "b64" in header:
            raise malformed("JWS extensions are not supported")
        if not all(isinstance(header.get(member), str) for member in ("alg", "url")):
            raise malformed("the protected header needs alg and url")
        if ("jwk" in header) == ("kid" in header):
            raise malformed("the protected header needs either jwk or kid")
        payload = binary(document, "payload")
        signed = f"{document['protected']}.{document['payload']}".encode()
        return cls(header, payload, signed, binary(document, "signature"))

    def check_algorithm(self) -> None:
        if self.header["alg"] not in _ALGORITHMS:
            raise Problem("badSignatureAlgorithm", "this alg is not supported", algorithms=list(_ALGORITHMS))

    def verify(self, key: PublicKey) -> None:
        self.check_algorithm()
        alg = self.header["alg"]
        if not key.kind.name.startswith(_ALGORITHMS[alg]):
            raise malformed(f"{alg} does not go with a {key.kind.name} key")
        if not key.verifies(self.signature, self.signed, pss=alg == "PS256"):
            raise malformed("the JWS signature is wrong")


def read_jwk(jwk: object) -> tuple[PublicKey, str]:
    """The key and its RFC 7638 thumbprint. A key has only one accepted spelling, so only one thumbprint."""
    if not isinstance(jwk, dict):
        raise malformed("this request needs a jwk, which is an object")
    kind = "alg" if jwk.get("kty") == "AKP" else "crv"
    try:
        form = _JWKS.get((str(jwk.get("kty")), str(jwk.get(kind, ""))))
        if form is None or "d" in jwk or "priv" in jwk:
            raise ValueError("use the public half of a P-256, P-384, P-521, Ed25519, RSA or ML-DSA key")
        key = publickeys.parse(_spki(form[0], [unb64(jwk.get(member)) for member in form[1]]))
    except ValueError as error:
        raise Problem("badPublicKey", f"the jwk is refused: {error}") from None
    required = {member: jwk[member] for member in sorted(["kty", kind, *form[1]]) if jwk.get(member)}
    return key, b64(hashlib.sha256(compact(required).encode()).digest())


def _spki(key_type: str, parts: list[bytes]) -> bytes:
    if key_type == "rsa":
        if any(part.startswith(b"\0") for part in parts):
            raise ValueError("its numbers have leading zeros")
        return publickeys.spki_of(rsa.RSAPublicNumbers(*map(int.from_bytes, parts)).public_key())
    kind = publickeys.TYPES[key_type]
    if any(len(part) != kind.key_size // len(parts) for part in parts):
        raise ValueError("its coordinates have the wrong length")
    return kind.spki(b"".join([b"\4" if kind.digest else b"", *parts]))
