"""The key types, one row each."""

from sys import implementation

from . import der
from .errors import BadInput

_NIST = "2.16.840.1.101.3.4."
_RSA = "1.2.840.113549.1.1."

# Family, name, size, OID of the curve or parameter set, and ciphertext length or hash width.
# It is text because as tuples it would take a board five times the heap.
_ROWS = """\
ec p256 32 1.2.840.10045.3.1.7 256
ec p384 48 1.3.132.0.34 384
ec p521 66 1.3.132.0.35 512
ed25519 ed25519 32 1.3.101.112 0
rsa rsa2048 2048 1 256
rsa rsa3072 3072 1 256
rsa rsa4096 4096 1 256
ml-kem ml-kem-512 800 4.1 768
ml-kem ml-kem-768 1184 4.2 1088
ml-kem ml-kem-1024 1568 4.3 1568
ml-dsa ml-dsa-44 1312 3.17 0
ml-dsa ml-dsa-65 1952 3.18 0
ml-dsa ml-dsa-87 2592 3.19 0
slh-dsa slh-dsa-sha2-128s 32 3.20 0
slh-dsa slh-dsa-sha2-128f 32 3.21 0
slh-dsa slh-dsa-sha2-192s 48 3.22 0
slh-dsa slh-dsa-sha2-192f 48 3.23 0
slh-dsa slh-dsa-sha2-256s 64 3.24 0
slh-dsa slh-dsa-sha2-256f 64 3.25 0"""


class Algorithm:
    """A key type.

    `size` is the bytes of a coordinate for EC, the bits of the modulus for RSA, else the bytes of the public
    key. `key_id` and `signature_id` are the DER AlgorithmIdentifiers of the key and of its X.509 signatures.
    """

    def __init__(self, family: str, name: str, size: int, oid: str, detail: int) -> None:
        self.family = family
        self.name = name
        self.size = size
        self.is_kem = family == "ml-kem"
        self.ciphertext_size = detail if self.is_kem else 0
        self.hash_bits = 0 if self.is_kem else detail
        if family == "ec":
            self.key_id = der.sequence(der.oid("1.2.840.10045.2.1"), der.oid(oid))
            self.signature_id = der.sequence(der.oid("1.2.840.10045.4.3." + str(detail // 128)))
        elif family == "rsa":
            self.key_id = der.sequence(der.oid(_RSA + oid), b"\x05\0")
            self.signature_id = der.sequence(der.oid(_RSA + "11"), b"\x05\0")
        else:
            self.key_id = self.signature_id = der.sequence(der.oid(oid if family == name else _NIST + oid))

    def spki(self, public_key: bytes) -> bytes:
        """The SubjectPublicKeyInfo around a raw public key (for EC, the uncompressed point)."""
        return der.sequence(self.key_id, der.bit_string(public_key))


def names() -> "list[str]":
    return sorted(row.split()[1] for row in _ROWS.split("\n"))


def _plain(name: str) -> str:
    return "".join(c for c in name.lower() if c not in "-_ ")


if implementation.name != "micropython":
    from .spellings import plain as _plain


def algorithm(name: str) -> Algorithm:
    """The key type of this name, in any letter case, with or without its hyphens."""
    # A board searches all its names for each new string, so an exact name is found without splitting.
    at = _ROWS.find(" " + name + " ")
    if at > 0:
        family, known, size, oid, detail = _ROWS[_ROWS.rfind("\n", 0, at) + 1 :].split(None, 5)[:5]
        if known == name:
            return Algorithm(family, known, int(size), oid, int(detail))
    plain = _plain(name)
    for row in _ROWS.split("\n"):
        family, known, size, oid, detail = row.split()
        if known.replace("-", "") == plain:
            return Algorithm(family, known, int(size), oid, int(detail))
    raise BadInput(f"{name!r} is not a key type.\nUse one of: {', '.join(names())}")
