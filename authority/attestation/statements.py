"""The `tpm` and `packed` statements of device-attest-01, and the key binding that extends them."""

import hashlib
import io
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import cbor2
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding

from ..pki.publickeys import PublicKey
from . import structures
from .certificates import PACKED, TPM
from .errors import Refusal
from .structures import BORN_AND_KEPT_INSIDE, Attribute

MAX_OBJECT_BYTES = 16 << 10
MAX_DEPTH = 4

_T = TypeVar("_T")
_ES256, _RS256 = -7, -257
_TPM_ALGORITHMS = (_ES256, -35, -36, _RS256, -258, -259, -37, -38, -39)  # ES, RS and PS, at each hash size
_PACKED_ALGORITHMS = {"p256": _ES256, "p384": -35, "p521": -36, "ed25519": -8}  # and RS256 for RSA
_KEY_BINDING = b"pkenroll key binding v1\0"
_REPLAYED = "the statement was made for another challenge or account"


class _NoTags(dict[int, Any]):
    """A statement has no use for CBOR tags, and some of them make a decoder do costly work."""

    def __missing__(self, tag: int) -> Any:
        raise ValueError("it has a tag")


class Attester(Protocol):
    """The key of the certificate in x5c, and the format that it may sign."""

    format: str
    key: PublicKey


@dataclass(frozen=True)
class Statement:
    format: str
    members: dict[Any, Any]

    @classmethod
    def parse(cls, encoded: bytes) -> "Statement":
        if len(encoded) > MAX_OBJECT_BYTES:
            raise Refusal(f"the attestation object has more than {MAX_OBJECT_BYTES} bytes")
        stream = io.BytesIO(encoded)
        try:
            document = cbor2.load(
                stream,
                semantic_decoders=_NoTags(),
                max_depth=MAX_DEPTH,
                allow_duplicate_keys=False,
                read_size=1,
            )
        except (cbor2.CBORError, ValueError) as error:
            raise Refusal(f"the attestation object is not valid CBOR: {error}") from None
        if stream.read(1) or not isinstance(document, dict) or not isinstance(document.get("attStmt"), dict):
            raise Refusal("the attestation object is not one CBOR map of fmt and attStmt")
        if document.get("fmt") not in (TPM, PACKED):
            raise Refusal(f"the attestation format is neither {TPM} nor {PACKED}")
        return cls(document["fmt"], document["attStmt"])

    def certificate(self) -> bytes:
        """The first of x5c. The CA has its issuer already."""
        chain = self.members.get("x5c")
        if not isinstance(chain, list) or not chain or not isinstance(chain[0], bytes):
            raise Refusal("the statement has no attestation certificate in x5c")
        return chain[0]

    def verify(self, attester: Attester, key_authorization: bytes, spki: bytes | None) -> bool:
        """Whether the TPM itself certified `spki`. With None, the key is checked in a later call."""
        form, key = attester.format, attester.key
        if form != self.format:
            raise Refusal(f"a {self.format} statement cannot use a {form} attestation certificate")
        # The attestation key decides how the signature is verified. In a `tpm` statement, smallstep's client
        # names the algorithm of the certified key instead.
        algorithm = self.members.get("alg")
        packed = _RS256 if key.is_rsa else _PACKED_ALGORITHMS.get(key.kind.name)
        allowed = _TPM_ALGORITHMS if self.format == TPM else (packed,)
        if type(algorithm) is not int or algorithm not in allowed:
            raise Refusal("alg does not match the attestation key: RS256 for RSA, ES256 for P-256, and so on")
        if self.format == TPM:
            if self._certified_key(key, key_authorization) == spki:
                return True
        elif not self._signs(key, "sig", key_authorization):
            raise Refusal(f"sig does not verify: {_REPLAYED}, or with another key")
        if spki is not None:
            bound = _KEY_BINDING + hashlib.sha256(key_authorization).digest() + hashlib.sha256(spki).digest()
            if "keyBinding" not in self.members or not self._signs(key, "keyBinding", bound):
                raise Refusal(
                    "the attestation does not vouch for the order's key, by pubArea or by keyBinding"
                )
        return False

    def _certified_key(self, attestation_key: PublicKey, key_authorization: bytes) -> bytes:
        if self.members.get("ver") != "2.0":
            raise Refusal('ver is not "2.0"')
        if not self._signs(attestation_key, "sig", self._bytes("certInfo")):
            raise Refusal("sig is not the attestation key's signature over certInfo")
        info = self._structure("certInfo", structures.certify_info)
        if info.extra_data != hashlib.sha256(key_authorization).digest():
            raise Refusal(_REPLAYED)
        public = self._structure("pubArea", structures.public_area)
        if info.name != public.name:
            raise Refusal("certInfo is about another key than pubArea")
        if missing := public.lacks(BORN_AND_KEPT_INSIDE):
            raise Refusal(f"the certified key is not fixed to the TPM: it lacks {missing.spelt()}")
        if public.attributes & Attribute.RESTRICTED:
            raise Refusal("the certified key is restricted")
        return public.key.spki

    def _bytes(self, member: str) -> bytes:
        value = self.members.get(member)
        if not isinstance(value, bytes):
            raise Refusal(f"the statement has no byte string {member}")
        return value

    def _structure(self, member: str, parse: Callable[[bytes], _T]) -> _T:
        try:
            return parse(self._bytes(member))
        except ValueError as error:
            raise Refusal(f"{member} is wrong: {error}") from None

    def _signs(self, key: PublicKey, member: str, message: bytes) -> bool:
        forms = [self._bytes(member)]
        if self.format == TPM:
            # Clients send either the whole TPMT_SIGNATURE or the bare signature in it.
            with suppress(ValueError):
                forms.append(structures.signature(forms[0]))
        scheme: list[object] = [ec.ECDSA(key.kind.digest)] if key.kind.digest else []
        if key.is_rsa:
            scheme = [padding.PKCS1v15(), hashes.SHA256()]
        for signature in forms:
            with suppress(InvalidSignature):
                key.native.verify(signature, message, *scheme)
                return True
        return False
