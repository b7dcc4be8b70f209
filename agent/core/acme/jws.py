"""Flattened JWS (RFC 7515) as ACME uses it (RFC 8555, section 6.2)."""

import json
from hashlib import sha256

from firmware_shims.hmac import hmac
from hsm import der

from ..encoding import b64url
from ..errors import ConfigError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from hsm import SigningKey

# key type or family: (alg, crv)
_JOSE = {
    "p256": ("ES256", "P-256"),
    "p384": ("ES384", "P-384"),
    "p521": ("ES512", "P-521"),
    "ed25519": ("EdDSA", "Ed25519"),
    "rsa": ("RS256", ""),
    "ml-dsa-44": ("ML-DSA-44", ""),  # RFC 9964
    "ml-dsa-65": ("ML-DSA-65", ""),
    "ml-dsa-87": ("ML-DSA-87", ""),
}


def _row(key: "SigningKey") -> "tuple[str, str]":
    row = _JOSE.get(key.algorithm.name) or _JOSE.get(key.algorithm.family)
    if row is None:
        raise ConfigError(f"ACME requests cannot be signed with an {key.algorithm.name} key")
    return row


def jwk(key: "SigningKey") -> str:
    """The public key, in the exact form that RFC 7638 hashes."""
    (alg, curve), family = _row(key), key.algorithm.family
    public = der.contents(der.children(key.spki)[1], der.BIT_STRING)[1:]
    if family == "rsa":
        n, e = [b64url(der.contents(i, der.INTEGER).lstrip(b"\0")).decode() for i in der.children(public)]
        return '{"e":"' + e + '","kty":"RSA","n":"' + n + '"}'
    if family == "ml-dsa":
        return '{"alg":"' + alg + '","kty":"AKP","pub":"' + b64url(public).decode() + '"}'
    if family == "ed25519":
        return '{"crv":"' + curve + '","kty":"OKP","x":"' + b64url(public).decode() + '"}'
    size = key.algorithm.size
    x, y = b64url(public[1 : 1 + size]).decode(), b64url(public[1 + size :]).decode()
    return '{"crv":"' + curve + '","kty":"EC","x":"' + x + '","y":"' + y + '"}'


def thumbprint(key: "SigningKey") -> str:
    return b64url(sha256(jwk(key).encode()).digest()).decode()


def _flattened(header: str, payload: bytes, sign: "Callable[[bytes], bytes]") -> bytes:
    protected, encoded = b64url(header.encode()), b64url(payload)
    signature = b64url(sign(protected + b"." + encoded))
    return b"".join(
        (b'{"protected":"', protected, b'","payload":"', encoded, b'","signature":"', signature, b'"}')
    )


def signed(key: "SigningKey", url: str, payload: bytes, nonce: "str | None", kid: "str | None") -> bytes:
    """Without `kid` the header carries the key itself."""
    header = {"alg": _row(key)[0], "url": url}
    if nonce is not None:
        header["nonce"] = nonce
    # OpenBao compares this key with the one in an account binding as text, and `json` may reorder members.
    signer = '"jwk":' + jwk(key) if kid is None else '"kid":' + json.dumps(kid)
    return _flattened(
        json.dumps(header)[:-1] + "," + signer + "}",
        payload,
        key.sign_x509 if key.algorithm.family == "rsa" else key.sign,
    )


def account_binding(key: "SigningKey", url: str, kid: str, secret: bytes) -> bytes:
    """RFC 8555, section 7.3.4."""
    return _flattened(
        json.dumps({"alg": "HS256", "kid": kid, "url": url}),
        jwk(key).encode(),
        lambda data: hmac(secret, data),
    )
