"""Read a private key file: PEM or DER, with ML-KEM and ML-DSA as seed, expanded key or both (RFC 9935)."""

from contextlib import suppress

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_der_private_key

from .. import der
from ..algorithms import Algorithm, algorithm, names
from ..errors import BadInput
from ..keys import Key
from ..userfiles.pem import blocks
from ..userfiles.published import PADDING
from . import classical, postquantum

_ENCRYPTED = "the key is encrypted.\nDecrypt it first: openssl pkey -in FILE -out plain.pem"
_PKCS12 = "this is a PKCS#12 archive.\nTake the key out: openssl pkcs12 -in FILE -nocerts -nodes -out key.pem"
_PKCS12_VERSION = der.unsigned(b"\3")
_ML_DSA_EXPANDED_SIZES = {"ml-dsa-44": 2560, "ml-dsa-65": 4032, "ml-dsa-87": 4896}


def load(data: bytes) -> Key:
    encoded = _without_padding(data) or _only_key(data)
    try:
        fields = der.children(encoded)
        if fields[0] == _PKCS12_VERSION:
            raise BadInput(_PKCS12)
        kind = _postquantum_type(fields[1])
        if kind is not None:
            return _load_postquantum(kind, der.contents(fields[2], der.OCTET_STRING))
        return classical.adopt(load_der_private_key(encoded, None))
    except TypeError:
        raise BadInput(_ENCRYPTED) from None
    except (ValueError, IndexError, UnsupportedAlgorithm):
        raise BadInput("this is not a private key of a supported type, in PKCS#8 PEM or DER") from None


def _without_padding(data: bytes) -> bytes | None:
    """None unless this is DER."""
    with suppress(ValueError):
        end = der.span(data)[1]
        if data[0] == der.SEQUENCE and not data[end:].strip(PADDING):
            return data[:end]
    return None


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
    """RFC 9935's three forms, and older ones. Only its length tells a bare key from a wrapped one."""
    seed_size = postquantum.SEED_SIZES.get(kind.family)
    expanded_size = _ML_DSA_EXPANDED_SIZES.get(kind.name) or 2 * kind.size + (32 if kind.is_kem else 0)
    if len(private) not in (seed_size, expanded_size, expanded_size + kind.size):
        if seed_size and private[0] == postquantum.SEED_TAG:
            return postquantum.from_seed(kind, der.contents(private, postquantum.SEED_TAG))
        if seed_size and private[0] == der.SEQUENCE:
            seed, expanded = (der.contents(part, der.OCTET_STRING) for part in der.children(private))
            return postquantum.from_both(kind, seed, expanded)
        if seed_size or private[0] == der.OCTET_STRING:
            private = der.contents(private, der.OCTET_STRING)
    if len(private) == seed_size:
        return postquantum.from_seed(kind, private)
    if len(private) != expanded_size + kind.size:
        return postquantum.from_expanded(kind, private)
    # The Open Quantum Safe provider appends the public key.
    key = postquantum.from_expanded(kind, private[:expanded_size])
    if key.spki != kind.spki(private[expanded_size:]):
        raise BadInput(f"this {kind.name} key is damaged: its public and private halves disagree")
    return key
