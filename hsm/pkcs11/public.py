"""The public half of a token's private key, which tokens keep in different places and forms."""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, padding
from cryptography.hazmat.primitives.serialization import load_der_public_key
from pkcs11.constants import Attribute, ObjectClass
from pkcs11.types import Object

from firmware_shims.hmac import equal, hkdf, hmac

from .. import der
from ..algorithms import Algorithm
from ..keys import KemKey, Key, SigningKey
from ..software.classical import HASHES
from ..software.postquantum import encapsulate
from .attributes import PUBLIC_KEY_INFO, attribute, name_of, search, shared_name

MAX_CANDIDATES = 16

_PAIRING_LABEL = b"pkenroll pairing check v1"


def candidates(private: Object, kind: Algorithm) -> Iterator[bytes]:
    """Each SubjectPublicKeyInfo that may belong to this key, the likeliest first. `pairs` decides."""
    name = shared_name(name_of(private))
    for public in search(private.session, ObjectClass.PUBLIC_KEY, name)[:MAX_CANDIDATES]:
        yield from _from_attributes(public, kind)
    yield from _from_attributes(private, kind)
    for certificate in search(private.session, ObjectClass.CERTIFICATE, name)[:MAX_CANDIDATES]:
        with suppress(ValueError, IndexError):
            fields = der.children(der.children(attribute(certificate, Attribute.VALUE) or b"")[0])
            yield from _if_of_kind(fields[6 if fields[0][0] == 0xA0 else 5], kind)


def _from_attributes(key: Object, kind: Algorithm) -> Iterator[bytes]:
    if kind.family == "rsa":
        numbers = [attribute(key, name) for name in (Attribute.MODULUS, Attribute.PUBLIC_EXPONENT)]
        raw = der.sequence(*map(der.unsigned, numbers)) if all(numbers) else None
    elif kind.family in ("ec", "ed25519"):
        raw = raw_point(attribute(key, Attribute.EC_POINT) or b"", kind)
    elif attribute(key, Attribute.CLASS) == ObjectClass.PUBLIC_KEY:
        raw = attribute(key, Attribute.VALUE)
    else:
        raw = None
    if raw:
        yield kind.spki(raw)
    yield from _if_of_kind(attribute(key, PUBLIC_KEY_INFO) or b"", kind)


def _if_of_kind(spki: bytes, kind: Algorithm) -> Iterator[bytes]:
    with suppress(ValueError):
        if der.children(spki)[:1] == [kind.key_id]:
            yield spki


def raw_point(value: bytes, kind: Algorithm) -> bytes | None:
    """CKA_EC_POINT is raw or an OCTET STRING. Only the length tells: a raw P-256 point can begin 04 3f."""
    size = 1 + 2 * kind.size if kind.family == "ec" else kind.size
    point = value[-size:]
    return point if len(point) == size and value in (point, der.element(der.OCTET_STRING, point)) else None


def pairs(key: Key) -> bool:
    """Have the token use the private key, and check the result against `key.spki`."""
    try:
        if isinstance(key, KemKey):
            ciphertext, secret = encapsulate(key.algorithm, key.spki)
            return equal(
                key.confirm(ciphertext, _PAIRING_LABEL, b"?"), hmac(hkdf(secret, _PAIRING_LABEL), b"?")
            )
        assert isinstance(key, SigningKey)
        _verify(key, _PAIRING_LABEL + os.urandom(32))
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def _verify(key: SigningKey, message: bytes) -> None:
    public: Any = load_der_public_key(key.spki)
    scheme: tuple[object, ...] = ()
    if key.algorithm.family == "ec":
        scheme = (ec.ECDSA(HASHES[key.algorithm.hash_bits]),)
    elif key.algorithm.family == "rsa":
        scheme = (padding.PKCS1v15(), HASHES[256])
    public.verify(key.sign_x509(message), message, *scheme)
