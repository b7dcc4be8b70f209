"""What every back end offers: keys that sign or decapsulate, and a place that makes and finds them."""

from firmware_shims.hmac import equal, hkdf, hmac, wipe

from . import der
from .errors import DecryptionError, HsmError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from .algorithms import Algorithm


class Key:
    """A private key. `spki` is its public half; `held` is "file", "flash", "token", "tpm" or "sealed"."""

    held = "file"

    def __init__(self, algorithm: "Algorithm", spki: bytes) -> None:
        self.algorithm = algorithm
        self.spki = spki

    def _stored(self) -> bytes:
        raise NotImplementedError

    def close(self) -> None:
        """Release what the key has open, and wipe what it has in memory where Python allows."""


class SigningKey(Key):
    def sign(self, message: bytes) -> bytes:
        """Sign a whole message as pk-01 and JWS do: r||s for ECDSA, PS256 for RSA, else the pure mode."""
        raise NotImplementedError

    def sign_x509(self, message: bytes) -> bytes:
        """Sign as CSRs, certificates and CRLs do: DER for ECDSA, PKCS#1 v1.5 with SHA-256 for RSA."""
        if self.algorithm.family == "rsa":
            raise NotImplementedError
        signature = self.sign(message)
        if self.algorithm.family != "ec":
            return signature
        half = len(signature) // 2
        return der.sequence(der.unsigned(signature[:half]), der.unsigned(signature[half:]))


class KemKey(Key):
    def decapsulate(self, ciphertext: bytes) -> bytearray:
        """The shared secret, which the caller should wipe. A wrong ciphertext gives a wrong secret."""
        self._check_length(ciphertext)
        return self._decapsulate(ciphertext)

    def confirm(self, ciphertext: bytes, label: bytes, message: bytes) -> bytes:
        """HMAC(HKDF(shared secret, label), message). A token overrides this to keep the secret inside."""
        secret = self.decapsulate(ciphertext)
        mac_key = hkdf(secret, label)
        try:
            if equal(secret, bytes(len(secret))):
                raise HsmError("decapsulation gave an all-zero secret, so the key or its back end is faulty")
            return hmac(mac_key, message)
        finally:
            wipe(secret)
            wipe(mac_key)

    def decrypt(self, message: bytes, info: bytes = b"") -> bytes:
        """The plaintext of an HPKE message for this key, or DecryptionError. It does not show who sent it."""
        from firmware_shims.hpke import InvalidMessage, open_message

        try:
            return open_message(self.algorithm.ciphertext_size, self._extract, message, info)
        except InvalidMessage as error:
            raise DecryptionError(str(error)) from None

    def _extract(self, ciphertext: bytes, data: bytes) -> bytes:
        """HMAC(shared secret, data)."""
        secret = self.decapsulate(ciphertext)
        try:
            return hmac(secret, data)
        finally:
            wipe(secret)

    def _check_length(self, ciphertext: bytes) -> None:
        expected = self.algorithm.ciphertext_size
        if len(ciphertext) != expected:
            raise HsmError(f"the ciphertext has {len(ciphertext)} bytes, not {expected}")

    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        raise NotImplementedError


class Backend:
    """Where keys are made and found.

    A key's *record* is the bytes that open it again: a PEM key, a TSS2 key file, a URI without its PIN, or a
    seed. A host keeps it, with mode 0600, under `record_name`.
    """

    record_name = "key.pem"

    def generate(self, algorithm: "Algorithm") -> Key:
        raise NotImplementedError

    def record(self, key: Key) -> bytes:
        return key._stored()

    def open(self, record: bytes) -> Key:
        raise NotImplementedError

    def existing(self) -> "Key | None":
        """The key that the user's file or URI names; None when it names only a place for new keys."""
        return None

    def delete(self, record: bytes) -> None:
        """Destroy a key that `generate` made, if more than its record exists. Never touches another key."""

    def sweep(self, keep: "Iterable[bytes]") -> None:
        """Destroy the keys made under this state folder whose records are not in `keep`."""

    def probe(self) -> "list[dict[str, Any]]":
        """For each token or TPM: facts `about` it, and its `key_types` with how each would be held."""
        return []

    def close(self) -> None:
        """Release the token or the TPM."""
