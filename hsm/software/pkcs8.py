"""Read a private key file: PEM or DER, with ML-KEM and ML-DSA as seed, expanded key or both (RFC 9935)."""

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_der_private_key

from .. import der
from ..algorithms import Algorithm, algorithm, names
from ..errors import BadInput
from ..keys import Key
from ..userfiles.pem import blocks, is_der
from . import classical, postquantum

_ENCRYPTED = "the key is encrypted.\nDecrypt it first: openssl pkey -in FILE -out plain.pem"


def load(data: bytes) -> Key:
    encoded = data if is_der(data) else _only_key(data)
    try:
        fields = der.children(encoded)
        kind = _postquantum_type(fields[1])
        if kind is not None:
            return _load_postquantum(kind, der.contents(fields[2], der.OCTET_STRING))
        return classical.adopt(load_der_private_key(encoded, None))
    except TypeError:
        raise BadInput(_ENCRYPTED) from None
    except (ValueError, IndexError, UnsupportedAlgorithm):
        raise BadInput("this is not a private key of a supported type, in PKCS#8 PEM or DER") from None


def _only_key(data: bytes) -> bytes:
    if b"Proc-Type: 4,ENCRYPTED" in data:
        raise BadInput(_ENCRYPTED)
    found = blocks(data)
    keys = [(label, body) for label, body in found if label.endswith("PRIVATE KEY")]
    if len(keys) > 1:
        raise BadInput(f"there are {len(keys)} private keys here; keep one")
    if not keys:
        holds = f", only a {found[0][0]}" if found else ""
        raise BadInput(f"there is no private key here{holds}; give a PKCS#8 file, PEM or DER")
    label, body = keys[0]
    if label.startswith("TSS2"):
        raise BadInput("this key lives in a TPM; name it with a tpm: URI")
    return body


def _postquantum_type(key_id: bytes) -> Algorithm | None:
    if not key_id.startswith(b"\x30\x0b\x06\x09\x60"):  # NIST's arc
        return None
    return next((kind for kind in map(algorithm, names()) if kind.key_id == key_id), None)


def _load_postquantum(kind: Algorithm, private: bytes) -> Key:
    if kind.family == "slh-dsa":
        return postquantum.from_expanded(kind, private)
    if private[0] == postquantum.SEED_TAG:
        return postquantum.from_seed(kind, der.contents(private, postquantum.SEED_TAG))
    if private[0] == der.OCTET_STRING:
        return postquantum.from_expanded(kind, der.contents(private, der.OCTET_STRING))
    seed, expanded = (der.contents(part, der.OCTET_STRING) for part in der.children(private))
    return postquantum.from_both(kind, seed, expanded)
