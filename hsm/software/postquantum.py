"""ML-KEM, ML-DSA and SLH-DSA keys: cryptography where it has the type and there is a seed, else pqcrypto."""

import hashlib
import importlib
import os
from typing import Any

from cryptography.hazmat.primitives.asymmetric import mldsa, mlkem
from cryptography.hazmat.primitives.serialization import load_der_public_key

from .. import der
from ..algorithms import Algorithm
from ..errors import BadInput
from ..keys import KemKey, Key, SigningKey
from ..userfiles.pem import to_pem
from .mldsa_public import public_key_of

FAMILIES = ("ml-kem", "ml-dsa", "slh-dsa")
SEED_TAG = 0x80

SEED_SIZES = {"ml-kem": 64, "ml-dsa": 32}
_FROM_SEED: dict[str, Any] = {
    "ml-kem-768": mlkem.MLKEM768PrivateKey,
    "ml-kem-1024": mlkem.MLKEM1024PrivateKey,
    "ml-dsa-44": mldsa.MLDSA44PrivateKey,
    "ml-dsa-65": mldsa.MLDSA65PrivateKey,
    "ml-dsa-87": mldsa.MLDSA87PrivateKey,
}


def pqcrypto(kind: Algorithm) -> Any:
    """pqcrypto's module for this key type."""
    package = "kem" if kind.is_kem else "sign"
    try:
        return importlib.import_module(f"pqcrypto.{package}.{kind.name.replace('-', '_')}")
    except ImportError:
        raise BadInput(f"this {kind.name} key needs pqcrypto.\nInstall it: pip install pqcrypto") from None


class _Material(Key):
    """`private` is the PKCS#8 privateKey field; `secret` is cryptography's key or the expanded bytes."""

    def __init__(self, kind: Algorithm, public: bytes, private: bytes, secret: Any) -> None:
        super().__init__(kind, kind.spki(public))
        self._private = private
        self._secret = secret

    def _stored(self) -> bytes:
        info = der.sequence(
            der.unsigned(b""), self.algorithm.key_id, der.element(der.OCTET_STRING, self._private)
        )
        return to_pem("PRIVATE KEY", info)


class _Kem(_Material, KemKey):
    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        if isinstance(self._secret, bytes):
            return bytearray(pqcrypto(self.algorithm).decaps(self._secret, bytes(ciphertext)))
        return bytearray(self._secret.decapsulate(ciphertext))


class _Signer(_Material, SigningKey):
    def sign(self, message: bytes) -> bytes:
        if isinstance(self._secret, bytes):
            return bytes(pqcrypto(self.algorithm).sign(self._secret, message))
        return bytes(self._secret.sign(message))


def generate(kind: Algorithm) -> Key:
    if kind.family == "slh-dsa":
        public, secret = pqcrypto(kind).keygen()
        return _Signer(kind, public, secret, secret)
    return from_seed(kind, os.urandom(SEED_SIZES[kind.family]))


def from_seed(kind: Algorithm, seed: bytes) -> Key:
    if len(seed) != SEED_SIZES[kind.family]:
        raise BadInput(f"the seed of this {kind.name} key has {len(seed)} bytes")
    private = der.element(SEED_TAG, seed)
    if kind.name not in _FROM_SEED:
        public, expanded = _expand_kem(kind, seed)
        return _Kem(kind, public, private, expanded)
    secret = _FROM_SEED[kind.name].from_seed_bytes(seed)
    return (_Kem if kind.is_kem else _Signer)(kind, secret.public_key().public_bytes_raw(), private, secret)


def from_expanded(kind: Algorithm, expanded: bytes) -> Key:
    """A key without its seed, checked for damage as far as its form allows."""
    module = pqcrypto(kind)
    if len(expanded) != module.SECRET_KEY_SIZE:
        raise BadInput(f"this {kind.name} key has {len(expanded)} bytes, not {module.SECRET_KEY_SIZE}")
    if kind.family == "slh-dsa":
        return _Signer(kind, expanded[kind.size :], expanded, expanded)
    private = der.element(der.OCTET_STRING, expanded)
    if kind.family == "ml-dsa":
        return _Signer(kind, public_key_of(kind.name, expanded), private, expanded)
    # FIPS 203: the key is dkPKE || ek || H(ek) || z. Section 7.3 checks the hash; a round trip, the rest.
    public = expanded[-64 - kind.size : -64]
    if hashlib.sha3_256(public).digest() != expanded[-64:-32] or not _pairs(module, public, expanded):
        raise BadInput(f"this {kind.name} key is damaged: its public and private halves disagree")
    return _Kem(kind, public, private, expanded)


def from_both(kind: Algorithm, seed: bytes, expanded: bytes) -> Key:
    key = from_seed(kind, seed)
    if kind.is_kem:
        agree = _expand_kem(kind, seed)[1] == expanded
    else:
        # FIPS 204, algorithm 6: the seed gives rho, rho' and K. The public key vouches for all but K.
        rows, columns = (int(digit) for digit in kind.name[-2:])
        derived = hashlib.shake_256(seed + bytes((rows, columns))).digest(128)
        agree = derived[96:] == expanded[32:64] and key.spki == kind.spki(public_key_of(kind.name, expanded))
    if not agree:
        raise BadInput(f"the seed and the expanded form of this {kind.name} key disagree")
    return key


def encapsulate(kind: Algorithm, spki: bytes) -> tuple[bytes, bytes]:
    """A ciphertext for this ML-KEM key, and its shared secret. Raises ValueError if the key is malformed."""
    if kind.name in _FROM_SEED:
        public: Any = load_der_public_key(spki)
        secret, ciphertext = public.encapsulate()
    elif spki == kind.spki(spki[-kind.size :]):
        ciphertext, secret = pqcrypto(kind).encaps(spki[-kind.size :])
    else:
        raise ValueError("the public key has the wrong length")
    return ciphertext, secret


def _pairs(module: Any, public: bytes, expanded: bytes) -> bool:
    try:
        ciphertext, secret = module.encaps(public)
        return bool(module.decaps(expanded, ciphertext) == secret)
    except ValueError:
        return False


def _expand_kem(kind: Algorithm, seed: bytes) -> tuple[bytes, bytes]:
    # Neither library gives the expanded key for a seed.
    from firmware_shims.mlkem import keygen

    public, expanded = keygen(int(kind.name.rpartition("-")[2]), seed)
    return bytes(public), bytes(expanded)
