"""Keys that sign inside the TPM, and keys that are sealed to it and opened for one operation."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from tpm2_pytss import ESYS_TR, TPM2_ALG, TPM2B_PUBLIC, TPMA_OBJECT, TPMT_SIG_SCHEME

from ..algorithms import Algorithm, algorithm
from ..errors import BadInput
from ..keys import KemKey, Key, SigningKey
from ..software import SoftwareBackend
from ..software.classical import CURVES, HASHES, PS256, NoPss
from . import objects
from .connection import Connection, Tpm
from .records import Persistent, Sealed, Wrapped

_NONCE = bytes(12)  # Each sealed secret encrypts one message.


class TpmKey(SigningKey):
    held = "tpm"

    def __init__(self, tpm: Tpm, record: Wrapped | Persistent) -> None:
        public = objects.unmarshal(TPM2B_PUBLIC, record.public)
        super().__init__(*_describe(public))
        self._tpm = tpm
        self.record = record

    @contextmanager
    def loaded(self, tpm: Connection) -> Iterator[ESYS_TR]:
        handle = objects.load(tpm, self.record)
        # A password in the URI belongs to the key that the URI names, and to no key that we make.
        ours = isinstance(self.record, Wrapped) and self.record.empty_auth
        with tpm.authorized(handle, "the TPM key", None if ours else "password-file"):
            yield handle

    def sign(self, message: bytes) -> bytes:
        if self.algorithm.family == "ec":
            return self._sign(message, TPM2_ALG.ECDSA)
        signature = self._sign(message, TPM2_ALG.RSAPSS)
        public = serialization.load_der_public_key(self.spki)
        assert isinstance(public, rsa.RSAPublicKey)
        try:
            public.verify(signature, message, PS256, HASHES[256])
        except InvalidSignature:
            raise NoPss("this TPM signs RSA-PSS with a longer salt than PS256 allows") from None
        return signature

    def sign_x509(self, message: bytes) -> bytes:
        if self.algorithm.family == "rsa":
            return self._sign(message, TPM2_ALG.RSASSA)
        return super().sign_x509(message)

    def _sign(self, message: bytes, padding: int) -> bytes:
        hash_name = f"sha{self.algorithm.hash_bits}"
        scheme = TPMT_SIG_SCHEME(scheme=padding)
        scheme.details.any.hashAlg = TPM2_ALG.parse(hash_name)

        def operation(tpm: Connection) -> Any:
            with self.loaded(tpm) as handle:
                return tpm.esapi.sign(handle, hashlib.new(hash_name, message).digest(), scheme)

        signed = self._tpm.run(operation)
        if padding != TPM2_ALG.ECDSA:
            return bytes(signed.signature.rsassa.sig)
        halves = signed.signature.ecdsa.signatureR, signed.signature.ecdsa.signatureS
        return b"".join(bytes(half).rjust(self.algorithm.size, b"\0") for half in halves)

    def _stored(self) -> bytes:
        return self.record.pem()


def _describe(public: Any) -> tuple[Algorithm, bytes]:
    attributes = public.publicArea.objectAttributes
    if attributes & TPMA_OBJECT.RESTRICTED or not attributes & TPMA_OBJECT.SIGN_ENCRYPT:
        raise BadInput("this TPM object is not an unrestricted signing key")
    try:
        spki: bytes = public.to_der()
        key = serialization.load_der_public_key(spki)
    except ValueError:
        key = None
    if isinstance(key, rsa.RSAPublicKey) and f"rsa{key.key_size}" in objects.NATIVE:
        return algorithm(f"rsa{key.key_size}"), spki
    for name, curve in CURVES.items():
        if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == curve.name:
            return algorithm(name), spki
    raise BadInput(f"this TPM key is none of {', '.join(objects.NATIVE)}")


class SealedKey(Key):
    held = "sealed"

    def __init__(self, tpm: Tpm, record: Sealed) -> None:
        super().__init__(record.algorithm, record.spki)
        self._tpm = tpm
        self._record = record

    def opened(self) -> closing[Any]:
        secret = self._tpm.run(lambda tpm: objects.unseal(tpm, self._record.secret))
        try:
            plain = AESGCM(secret).decrypt(_NONCE, self._record.ciphertext, _label(self))
        except (InvalidTag, ValueError):
            raise BadInput("this sealed key is damaged") from None
        return closing(SoftwareBackend().open(plain))

    def _stored(self) -> bytes:
        return self._record.pem()


class _SealedKem(SealedKey, KemKey):
    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        with self.opened() as key:
            secret: bytearray = key.decapsulate(ciphertext)
            return secret


class _SealedSigner(SealedKey, SigningKey):
    def sign(self, message: bytes) -> bytes:
        with self.opened() as key:
            return bytes(key.sign(message))

    def sign_x509(self, message: bytes) -> bytes:
        with self.opened() as key:
            return bytes(key.sign_x509(message))


def _label(key: Key) -> bytes:
    return key.algorithm.name.encode() + key.spki


def generate_sealed(tpm: Connection, kind: Algorithm) -> Sealed:
    software, secret = SoftwareBackend(), os.urandom(32)
    with closing(software.generate(kind)) as key:
        ciphertext = AESGCM(secret).encrypt(_NONCE, software.record(key), _label(key))
        return Sealed(objects.seal(tpm, secret), kind, key.spki, ciphertext)


def from_record(tpm: Tpm, record: Wrapped | Persistent | Sealed) -> Key:
    if isinstance(record, Sealed):
        return (_SealedKem if record.algorithm.is_kem else _SealedSigner)(tpm, record)
    return TpmKey(tpm, record)
