"""The public keys that the CA certifies: strict parsing, signature checks and encapsulation."""

import hashlib
import importlib
from dataclasses import dataclass
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, mlkem, padding, rsa, utils

from . import der

MIN_RSA_BITS = 2048
MAX_RSA_BITS = 8192

_NIST = "2.16.840.1.101.3.4."
_KEM_MODULUS = 3329
_PS256 = padding.PSS(padding.MGF1(hashes.SHA256()), 32)
_ED25519_PRIME = 2**255 - 19
_ORDER_8_Y = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
# The points of order 1, 2, 4 and 8: anyone can sign for them.
_SMALL_ORDER_Y = (0, 1, _ED25519_PRIME - 1, _ORDER_8_Y, _ED25519_PRIME - _ORDER_8_Y)


@dataclass(frozen=True)
class KeyType:
    """`output_size` is that of a signature or a ciphertext. Without a `loader`, pqcrypto has the type."""

    name: str
    oid: str
    key_size: int
    output_size: int
    loader: Any = None
    digest: hashes.HashAlgorithm | None = None

    @property
    def is_kem(self) -> bool:
        return self.name.startswith("ml-kem")

    def spki(self, raw: bytes) -> bytes:
        family = der.oid("1.2.840.10045.2.1") if self.digest else b""
        return der.sequence(der.sequence(family, der.oid(self.oid)), der.bits(raw))


_TYPES = (
    KeyType("p256", "1.2.840.10045.3.1.7", 65, 64, ec.SECP256R1(), hashes.SHA256()),
    KeyType("p384", "1.3.132.0.34", 97, 96, ec.SECP384R1(), hashes.SHA384()),
    KeyType("p521", "1.3.132.0.35", 133, 132, ec.SECP521R1(), hashes.SHA512()),
    KeyType("ed25519", "1.3.101.112", 32, 64, ed25519.Ed25519PublicKey),
    KeyType("ml-dsa-44", _NIST + "3.17", 1312, 2420, mldsa.MLDSA44PublicKey),
    KeyType("ml-dsa-65", _NIST + "3.18", 1952, 3309, mldsa.MLDSA65PublicKey),
    KeyType("ml-dsa-87", _NIST + "3.19", 2592, 4627, mldsa.MLDSA87PublicKey),
    KeyType("slh-dsa-sha2-128s", _NIST + "3.20", 32, 7856),
    KeyType("slh-dsa-sha2-128f", _NIST + "3.21", 32, 17088),
    KeyType("slh-dsa-sha2-192s", _NIST + "3.22", 48, 16224),
    KeyType("slh-dsa-sha2-192f", _NIST + "3.23", 48, 35664),
    KeyType("slh-dsa-sha2-256s", _NIST + "3.24", 64, 29792),
    KeyType("slh-dsa-sha2-256f", _NIST + "3.25", 64, 49856),
    KeyType("ml-kem-512", _NIST + "4.1", 800, 768),
    KeyType("ml-kem-768", _NIST + "4.2", 1184, 1088, mlkem.MLKEM768PublicKey),
    KeyType("ml-kem-1024", _NIST + "4.3", 1568, 1568, mlkem.MLKEM1024PublicKey),
)
TYPES = {kind.name: kind for kind in _TYPES}
# A key of fixed size has exactly one DER encoding, so strict parsing is a comparison with this header.
_HEADERS = [(kind.spki(bytes(kind.key_size))[: -kind.key_size], kind) for kind in _TYPES]


@dataclass(frozen=True)
class PublicKey:
    kind: KeyType
    spki: bytes
    native: Any  # cryptography's object, or the raw bytes for pqcrypto

    @property
    def is_rsa(self) -> bool:
        return self.kind.name.startswith("rsa")

    @property
    def fingerprint(self) -> str:
        return hashlib.sha256(self.spki).hexdigest()

    def verifies(self, signature: bytes, message: bytes, pss: bool = True) -> bool:
        """ECDSA signatures are r||s. RSA ones are PS256, or RS256 without `pss`. All else is pure mode."""
        if len(signature) != self.kind.output_size:
            return False
        try:
            if self.kind.digest:
                half = len(signature) // 2
                r, s = int.from_bytes(signature[:half]), int.from_bytes(signature[half:])
                self.native.verify(utils.encode_dss_signature(r, s), message, ec.ECDSA(self.kind.digest))
            elif self.is_rsa:
                self.native.verify(signature, message, _PS256 if pss else padding.PKCS1v15(), hashes.SHA256())
            elif self.kind.loader:
                self.native.verify(signature, message)
            else:
                self._pqcrypto("sign").verify(self.native, message, signature)
        except (InvalidSignature, ValueError):
            return False
        return True

    def encapsulate(self) -> tuple[bytes, bytes]:
        """The shared secret and the ciphertext."""
        if self.kind.loader:
            secret, ciphertext = self.native.encapsulate()
        else:
            ciphertext, secret = self._pqcrypto("kem").encaps(self.native)
        return secret, ciphertext

    def _pqcrypto(self, package: str) -> Any:
        return importlib.import_module(f"pqcrypto.{package}.{self.kind.name.replace('-', '_')}")


def parse(spki: bytes) -> PublicKey:
    """Raises ValueError, with the reason, for anything but a sound key of a known type in strict DER."""
    for header, kind in _HEADERS:
        if len(spki) == len(header) + kind.key_size and spki.startswith(header):
            return PublicKey(kind, spki, _load(kind, spki[len(header) :]))
    try:
        native = serialization.load_der_public_key(spki)
    except (ValueError, UnsupportedAlgorithm):
        native = None
    if not isinstance(native, rsa.RSAPublicKey) or spki_of(native) != spki:
        raise ValueError(f"it is not the strict DER of a key of these types: rsa, {', '.join(TYPES)}")
    numbers = native.public_numbers()
    if not MIN_RSA_BITS <= native.key_size <= MAX_RSA_BITS:
        raise ValueError(f"it has {native.key_size} bits; RSA keys need {MIN_RSA_BITS} to {MAX_RSA_BITS}")
    if not 65537 <= numbers.e < 2**64 or not numbers.e & numbers.n & 1:
        raise ValueError("its RSA modulus or exponent is unsound")
    size = (native.key_size + 7) // 8
    return PublicKey(KeyType(f"rsa{native.key_size}", "1.2.840.113549.1.1.1", size, size), spki, native)


def spki_of(native: rsa.RSAPublicKey) -> bytes:
    return native.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def _load(kind: KeyType, raw: bytes) -> Any:
    if kind.digest:
        if raw[0] != 4:
            raise ValueError("its point is not in uncompressed form")
        return ec.EllipticCurvePublicKey.from_encoded_point(kind.loader, raw)
    if kind.is_kem:
        _check_modulus(raw[:-32])
    if kind.name == "ed25519":
        y = int.from_bytes(raw, "little") % 2**255
        if y >= _ED25519_PRIME or y in _SMALL_ORDER_Y:
            raise ValueError("it is not a sound Ed25519 point")
    return kind.loader.from_public_bytes(raw) if kind.loader else raw


def _check_modulus(packed: bytes) -> None:
    """FIPS 203 section 7.2: three bytes hold two 12-bit coefficients, and each is below q."""
    for low, middle, high in zip(packed[::3], packed[1::3], packed[2::3], strict=True):
        if low | (middle & 15) << 8 >= _KEM_MODULUS or middle >> 4 | high << 4 >= _KEM_MODULUS:
            raise ValueError("it fails the modulus check of FIPS 203")
