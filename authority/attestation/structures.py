"""The TPM structures in a statement (TPM 2.0 Library, part 2), read strictly. Errors are ValueError."""

import hashlib
from dataclasses import dataclass
from enum import IntFlag

from cryptography.hazmat.primitives.asymmetric import rsa, utils

from ..pki import publickeys
from ..pki.publickeys import PublicKey

MAX_STRUCTURE_BYTES = 2048

RSASSA, ECDSA, SHA256, NULL = 0x14, 0x18, 0x0B, 0x10

_RSA, _ECC, _RSAPSS = 0x01, 0x23, 0x16
_HASHES = {SHA256: "sha256", 0x0C: "sha384", 0x0D: "sha512"}
_CURVES = {3: "p256", 4: "p384", 5: "p521"}
_GENERATED, _ATTEST_CERTIFY = 0xFF544347, 0x8017
_CLOCK_AND_FIRMWARE_BYTES = 17 + 8


class Attribute(IntFlag):
    FIXED_TPM = 1 << 1
    FIXED_PARENT = 1 << 4
    SENSITIVE_DATA_ORIGIN = 1 << 5
    RESTRICTED = 1 << 16
    DECRYPT = 1 << 17
    SIGN = 1 << 18

    def spelt(self) -> str:
        """As the specification writes them."""
        names = (str(flag.name).title().replace("_", "").replace("Tpm", "TPM") for flag in self)
        return ", ".join(name[0].lower() + name[1:] for name in names)


BORN_AND_KEPT_INSIDE = Attribute.FIXED_TPM | Attribute.FIXED_PARENT | Attribute.SENSITIVE_DATA_ORIGIN


@dataclass(frozen=True)
class PublicArea:
    """`scheme` is the signature scheme and its hash, or None if the caller chooses them."""

    name: bytes
    attributes: int
    scheme: tuple[int, int] | None
    key: PublicKey

    def lacks(self, wanted: Attribute) -> Attribute:
        return Attribute(int(wanted) & ~self.attributes)


@dataclass(frozen=True)
class CertifyInfo:
    extra_data: bytes
    name: bytes


class _Reader:
    def __init__(self, data: bytes) -> None:
        if len(data) > MAX_STRUCTURE_BYTES:
            raise ValueError(f"it has more than {MAX_STRUCTURE_BYTES} bytes")
        self._rest = data

    def take(self, size: int) -> bytes:
        if size > len(self._rest):
            raise ValueError("it is cut short")
        taken, self._rest = self._rest[:size], self._rest[size:]
        return taken

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def expect(self, what: str, *allowed: int, size: int = 2) -> int:
        value = self.number(size)
        if value not in allowed:
            raise ValueError(f"its {what}, {value:#x}, is not accepted")
        return value

    def sized(self) -> bytes:
        return self.take(self.number())

    def end(self) -> None:
        if self._rest:
            raise ValueError("it has trailing bytes")


def sized(data: bytes) -> bytes:
    """A TPM2B."""
    return len(data).to_bytes(2) + data


def public_area(data: bytes) -> PublicArea:
    """The TPMT_PUBLIC of a signing key."""
    reader = _Reader(data)
    kind = reader.expect("key type", _RSA, _ECC)
    name_hash = reader.expect("name algorithm", *_HASHES)
    attributes = reader.number(4)
    reader.sized()  # authPolicy
    reader.expect("symmetric algorithm", NULL)
    padding = reader.expect("scheme", NULL, *((RSASSA, _RSAPSS) if kind == _RSA else (ECDSA,)))
    scheme = None if padding == NULL else (padding, reader.expect("scheme's hash", *_HASHES))
    spki = _rsa_key(reader) if kind == _RSA else _ecc_key(reader)
    reader.end()
    name = name_hash.to_bytes(2) + hashlib.new(_HASHES[name_hash], data).digest()
    return PublicArea(name, attributes, scheme, publickeys.parse(spki))


def _rsa_key(reader: _Reader) -> bytes:
    bits, exponent, modulus = reader.number(), reader.number(4), int.from_bytes(reader.sized())
    if modulus.bit_length() != bits:
        raise ValueError("its modulus is not of the stated size")
    return publickeys.spki_of(rsa.RSAPublicNumbers(exponent or 65537, modulus).public_key())


def _ecc_key(reader: _Reader) -> bytes:
    kind = publickeys.TYPES[_CURVES[reader.expect("curve", *_CURVES)]]
    reader.expect("key derivation function", NULL)
    size = kind.key_size // 2
    x, y = reader.sized(), reader.sized()
    if max(len(x), len(y)) > size:
        raise ValueError("its point is too large for its curve")
    return kind.spki(b"\4" + x.rjust(size, b"\0") + y.rjust(size, b"\0"))


def certify_info(data: bytes) -> CertifyInfo:
    """A TPMS_ATTEST from TPM2_Certify."""
    reader = _Reader(data)
    reader.expect("magic number", _GENERATED, size=4)
    reader.expect("type", _ATTEST_CERTIFY)
    reader.sized()  # qualifiedSigner
    extra_data = reader.sized()
    reader.take(_CLOCK_AND_FIRMWARE_BYTES)
    name = reader.sized()
    reader.sized()  # qualifiedName
    reader.end()
    return CertifyInfo(extra_data, name)


def signature(data: bytes) -> bytes:
    """The PKCS#1 v1.5 or DER ECDSA signature in a TPMT_SIGNATURE over SHA-256."""
    reader = _Reader(data)
    scheme = reader.expect("scheme", RSASSA, ECDSA)
    reader.expect("hash", SHA256)
    bare = reader.sized()
    if scheme == ECDSA:
        bare = utils.encode_dss_signature(int.from_bytes(bare), int.from_bytes(reader.sized()))
    reader.end()
    return bare
