"""Proofs of possession: pk-01 (draft-geng-acme-public-key-07 section 5), pop-01, and pk-01 as of -05."""

import hashlib
import hmac
import secrets
from dataclasses import dataclass

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..errors import Problem
from ..wire import b64, unb64
from . import publickeys
from .publickeys import PublicKey

MAX_KEY_CHARACTERS = 4096
NONCE_BYTES = 32
MAC_BYTES = 32


@dataclass(frozen=True)
class Dialect:
    name: str
    challenge: str
    key_member: str
    bad_key: str
    lacks: tuple[str, ...]
    signature_prefix: bytes
    kem_label: bytes = b""


PK01 = Dialect(
    "pk-01", "pk-01", "popKey", "badPublicKey", ("p521",), b"ACME-pk-01-sig v1:", b"ACME-pk-01-KEM v1"
)
POP01 = Dialect("pop-01", "pop-01", "popKey", "badPopKey", (), b"ACME-pop-01-sig v1:", b"ACME-pop-01-KEM v1")
PK01_05 = Dialect("pk-01-05", "pk-01", "public_key", "badPublicKey", ("p521", "ml-kem"), b"ACME-pk-01\0")
DIALECTS = {dialect.name: dialect for dialect in (PK01, POP01, PK01_05)}
CSR = "csr"


def declared_key(dialect: Dialect, text: object, account_key: bytes) -> PublicKey:
    try:
        if isinstance(text, str) and len(text) > MAX_KEY_CHARACTERS:
            raise ValueError(f"it has more than {MAX_KEY_CHARACTERS} characters")
        key = publickeys.parse(unb64(text))
        if key.kind.name.startswith(dialect.lacks):
            raise ValueError(f"{dialect.name} has no proof for {key.kind.name} keys")
        if key.spki == account_key:
            raise ValueError("it is the account key")
    except ValueError as error:
        raise Problem(dialect.bad_key, f"{dialect.key_member} is refused: {error}") from None
    return key


def pose(dialect: Dialect, key: PublicKey, order_hash: bytes) -> tuple[dict[str, str], str]:
    """The members of a fresh challenge, and the material with which `holds` checks its answer.

    For a KEM key the material is a hash of the one right answer. mac_key is never stored, so that not even
    a reader of the database can forge the proof.
    """
    if not key.kind.is_kem:
        return {}, b64(secrets.token_bytes(NONCE_BYTES))
    secret, ciphertext = key.encapsulate()
    if len(ciphertext) != key.kind.output_size:
        raise Problem("serverInternal", "encapsulation gave a ciphertext of the wrong length")
    mac_key = HKDF(SHA256(), MAC_BYTES, None, dialect.kem_label).derive(secret)
    answer = hmac.digest(mac_key, order_hash, "sha256")
    return {"challenge_ciphertext": b64(ciphertext)}, b64(hashlib.sha256(answer).digest())


def proof_size(key: PublicKey) -> int:
    return MAC_BYTES if key.kind.is_kem else key.kind.output_size


def holds(dialect: Dialect, key: PublicKey, order_hash: bytes, material: str, proof: bytes) -> bool:
    if key.kind.is_kem:
        return hmac.compare_digest(hashlib.sha256(proof).digest(), unb64(material))
    return key.verifies(proof, dialect.signature_prefix + unb64(material) + order_hash)


def delivered_proof_holds(key: PublicKey, key_authorization: str, name: str, delivered: bytes) -> bool:
    """A -05 proof, as base64url text or as the bytes themselves."""
    message = PK01_05.signature_prefix + f"{key_authorization}.{name}".encode()
    try:
        proof = delivered if len(delivered) == key.kind.output_size else unb64(delivered.decode().strip())
    except ValueError:
        return False
    return key.verifies(proof, message)


def bad_proof(key: PublicKey) -> Problem:
    hint = "; RSA proofs are RSASSA-PSS with SHA-256" if key.is_rsa else ""
    return Problem("badPoP", f"the proof does not show possession of this {key.kind.name} key{hint}")
