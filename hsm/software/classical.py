"""ECDSA, Ed25519 and RSA keys, through cryptography."""

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

from ..algorithms import Algorithm, algorithm
from ..errors import BadInput, HsmError
from ..keys import SigningKey

CURVES: dict[str, ec.EllipticCurve] = {"p256": ec.SECP256R1(), "p384": ec.SECP384R1(), "p521": ec.SECP521R1()}
HASHES: dict[int, hashes.HashAlgorithm] = {256: hashes.SHA256(), 384: hashes.SHA384(), 512: hashes.SHA512()}
PS256 = padding.PSS(padding.MGF1(hashes.SHA256()), 32)

_Private = ec.EllipticCurvePrivateKey | ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey


class NoPss(HsmError):
    """An RSA key's hardware cannot sign as PS256 asks, so the key can sign a CSR and no other proof."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}.\nUse --proof csr, or --key-type p256")


class ClassicalKey(SigningKey):
    def __init__(self, kind: Algorithm, private: _Private) -> None:
        spki = private.public_key().public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        super().__init__(kind, spki)
        self._private = private

    def sign(self, message: bytes) -> bytes:
        if isinstance(self._private, rsa.RSAPrivateKey):
            return self._private.sign(message, PS256, hashes.SHA256())
        if isinstance(self._private, ed25519.Ed25519PrivateKey):
            return self._private.sign(message)
        signature = self._private.sign(message, ec.ECDSA(HASHES[self.algorithm.hash_bits]))
        return b"".join(half.to_bytes(self.algorithm.size) for half in decode_dss_signature(signature))

    def sign_x509(self, message: bytes) -> bytes:
        if isinstance(self._private, rsa.RSAPrivateKey):
            return self._private.sign(message, padding.PKCS1v15(), hashes.SHA256())
        return super().sign_x509(message)

    def _stored(self) -> bytes:
        return self._private.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )


def generate(kind: Algorithm) -> ClassicalKey:
    if kind.family == "ec":
        return ClassicalKey(kind, ec.generate_private_key(CURVES[kind.name]))
    if kind.family == "rsa":
        return ClassicalKey(kind, rsa.generate_private_key(65537, kind.size))
    return ClassicalKey(kind, ed25519.Ed25519PrivateKey.generate())


def adopt(private: object) -> ClassicalKey:
    """Wrap one of cryptography's private keys."""
    if isinstance(private, ed25519.Ed25519PrivateKey):
        return ClassicalKey(algorithm("ed25519"), private)
    if isinstance(private, rsa.RSAPrivateKey):
        if private.key_size not in (2048, 3072, 4096):
            raise BadInput(f"this RSA key has {private.key_size} bits; use 2048, 3072 or 4096")
        return ClassicalKey(algorithm(f"rsa{private.key_size}"), private)
    if isinstance(private, ec.EllipticCurvePrivateKey):
        for name, curve in CURVES.items():
            if curve.name == private.curve.name:
                return ClassicalKey(algorithm(name), private)
        raise BadInput(f"this key is on {private.curve.name}; use one of {', '.join(CURVES)}")
    raise BadInput(f"keys of this kind ({type(private).__name__}) cannot be enrolled")
