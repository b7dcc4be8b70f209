"""TPM2_MakeCredential in software (TPM 2.0 Library, part 1, "Credential Protection")."""

import hmac
import secrets

from cryptography.hazmat.decrepit.ciphers.modes import CFB
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.concatkdf import ConcatKDFHash

from ..pki.publickeys import PublicKey
from .structures import sized

# The TCG's templates: an endorsement key's type gives its name algorithm and the bytes of its AES key.
TEMPLATES: dict[str, tuple[hashes.HashAlgorithm, int]] = {
    "rsa2048": (hashes.SHA256(), 16),
    "p256": (hashes.SHA256(), 16),
    "rsa3072": (hashes.SHA384(), 32),
    "p384": (hashes.SHA384(), 32),
}
_LABEL = b"IDENTITY\0"


def make_credential(endorsement_key: PublicKey, name: bytes, secret: bytes) -> tuple[bytes, bytes]:
    """A TPM2B_ID_OBJECT and a TPM2B_ENCRYPTED_SECRET.

    They give up `secret` only in the TPM of this endorsement key, and only if it holds the object `name`.
    """
    digest, aes_bytes = TEMPLATES[endorsement_key.kind.name]
    seed, encrypted_seed = _share_seed(endorsement_key, digest)
    cipher = Cipher(algorithms.AES(_kdfa(digest, seed, b"STORAGE\0" + name, aes_bytes)), CFB(bytes(16)))
    encryptor = cipher.encryptor()
    encrypted = encryptor.update(sized(secret)) + encryptor.finalize()
    mac = hmac.digest(_kdfa(digest, seed, b"INTEGRITY\0", digest.digest_size), encrypted + name, digest.name)
    return sized(sized(mac) + encrypted), sized(encrypted_seed)


def _share_seed(key: PublicKey, digest: hashes.HashAlgorithm) -> tuple[bytes, bytes]:
    if key.is_rsa:
        seed = secrets.token_bytes(digest.digest_size)
        return seed, key.native.encrypt(seed, padding.OAEP(padding.MGF1(digest), digest, _LABEL))
    ephemeral = ec.generate_private_key(key.native.curve)
    ours, theirs = ephemeral.public_key().public_numbers(), key.native.public_numbers()
    x, y, their_x = (value.to_bytes(key.kind.key_size // 2) for value in (ours.x, ours.y, theirs.x))
    kdfe = ConcatKDFHash(digest, digest.digest_size, _LABEL + x + their_x)
    return kdfe.derive(ephemeral.exchange(ec.ECDH(), key.native)), sized(x) + sized(y)


def _kdfa(digest: hashes.HashAlgorithm, seed: bytes, purpose: bytes, size: int) -> bytes:
    """One block of SP 800-108 in counter mode, which is all that any of these keys needs."""
    return hmac.digest(seed, (1).to_bytes(4) + purpose + (8 * size).to_bytes(4), digest.name)[:size]
