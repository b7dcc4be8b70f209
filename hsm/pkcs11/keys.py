"""Keys that stay in a token. Each finds its object again whenever the session has changed."""

import ctypes
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from pkcs11.constants import Attribute, MechanismFlag, ObjectClass
from pkcs11.exceptions import MechanismInvalid, MechanismParamInvalid, PKCS11Error
from pkcs11.mechanisms import MGF, KeyType, Mechanism
from pkcs11.types import DecapsulateMixin, Session, SignMixin

from firmware_shims.hmac import equal, hkdf, hmac

from ..algorithms import Algorithm
from ..errors import BadInput, HsmError
from ..keys import KemKey, Key, SigningKey
from ..software.classical import NoPss
from .attributes import attribute, named
from .connection import Connection
from .failures import reason
from .keytypes import ECDSA_WITH_HASH
from .uri import Uri

# python-pkcs11 lacks this mechanism, and accepts only instances of its enumeration.
HKDF_DERIVE = int.__new__(Mechanism, 0x402A)
HKDF_DERIVE._name_, HKDF_DERIVE._value_ = "HKDF_DERIVE", 0x402A

_HKDF_SALT_NULL = 1
_SECRET_BITS = 256
_PS256 = (Mechanism.SHA256, MGF.SHA256, 32)
_SHA256_DIGEST_INFO = bytes.fromhex("3031300d060960864801650304020105000420")
_PURE = {"ed25519": Mechanism.EDDSA, "ml-dsa": Mechanism.ML_DSA}
_HIDDEN = {Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}
_READABLE = {Attribute.SENSITIVE: False, Attribute.EXTRACTABLE: True}

_T = TypeVar("_T")


class _MechanismRefused(HsmError):
    pass


def find_private(connection: Connection, session: Session, name: Uri) -> Any:
    """The one private key with this name."""
    found = named(session, ObjectClass.PRIVATE_KEY, name)
    if not found:
        connection.doubt_absence()
        raise HsmError(
            f"token {session.token.label!r} does not hold the key {name.only('id', 'object')}.\n"
            "If the key was deleted or the token replaced, enroll again."
        )
    if len(found) > 1:
        raise BadInput(
            f"{len(found)} keys are named {name}.\nGive them different ids with the token's own tool."
        )
    return found[0]


class TokenKey(Key):
    held = "token"

    def __init__(self, kind: Algorithm, spki: bytes, connection: Connection, name: Uri) -> None:
        super().__init__(kind, spki)
        self.name = name
        self.closed = False
        self._connection = connection
        self._private: Any = None
        self._mechanisms: set[Mechanism] = set()

    def close(self) -> None:
        self.closed = True

    def _stored(self) -> bytes:
        return f"{self.name}\n".encode()

    def _use(self, what: str, ability: type, operation: Callable[[Any], _T]) -> _T:
        def attempt(session: Session) -> _T:
            if self._private is None or self._private.session is not session:
                self._mechanisms = self._connection.mechanisms(session)
                self._private = find_private(self._connection, session, self.name)
            if not isinstance(self._private, ability):
                raise BadInput(f"the token does not allow {self.name} to {what}.\nUse another key.")
            return operation(self._private)

        return self._connection.run(what, attempt)


class TokenSigningKey(TokenKey, SigningKey):
    def sign(self, message: bytes) -> bytes:
        family, bits = self.algorithm.family, self.algorithm.hash_bits
        if family in _PURE:
            return self._sign({_PURE[family]: message})
        digest = hashlib.new(f"sha{bits}", message).digest()
        if family == "rsa":
            return self._sign_pss({Mechanism.RSA_PKCS_PSS: digest, Mechanism.SHA256_RSA_PKCS_PSS: message})
        signature = self._sign({Mechanism.ECDSA: digest, ECDSA_WITH_HASH[bits]: message})
        # The standard lets a token shorten r and s, as long as both have the same length.
        half = len(signature) // 2
        return b"".join(
            part.rjust(self.algorithm.size, b"\0") for part in (signature[:half], signature[half:])
        )

    def sign_x509(self, message: bytes) -> bytes:
        if self.algorithm.family != "rsa":
            return super().sign_x509(message)
        digest_info = _SHA256_DIGEST_INFO + hashlib.sha256(message).digest()
        return self._sign({Mechanism.RSA_PKCS: digest_info, Mechanism.SHA256_RSA_PKCS: message})

    def _sign_pss(self, inputs: dict[Mechanism, bytes]) -> bytes:
        # A token may lack the mechanisms, or allow this key only others.
        if not self._use("sign", SignMixin, lambda _: self._mechanisms.isdisjoint(inputs)):
            with suppress(_MechanismRefused):
                return self._sign(inputs, _PS256)
        raise NoPss(f"the token cannot sign RSA-PSS with {self.name}")

    def _sign(self, inputs: dict[Mechanism, bytes], parameter: object = None) -> bytes:
        """Sign by the first of these mechanisms that the token has."""

        def sign(private: Any) -> bytes:
            mechanism = next((m for m in inputs if m in self._mechanisms), next(iter(inputs)))

            def send(pin: str | None) -> bytes:
                data = bytes(inputs[mechanism])
                try:
                    return bytes(private.sign(data, mechanism=mechanism, mechanism_param=parameter, pin=pin))
                except (MechanismInvalid, MechanismParamInvalid) as error:
                    raise _MechanismRefused(f"the token could not sign ({reason(error)}).") from None

            if attribute(private, Attribute.ALWAYS_AUTHENTICATE):
                return self._connection.with_pin(private.session, send)
            return send(None)

        return self._use("sign", SignMixin, sign)


class TokenKemKey(TokenKey, KemKey):
    def confirm(self, ciphertext: bytes, label: bytes, message: bytes) -> bytes:
        self._check_length(ciphertext)

        def inside(private: Any) -> bytes | None:
            if not keeps_secret(self._mechanisms):
                return None
            with _secret(private, ciphertext, MechanismFlag.DERIVE, _HIDDEN) as secret:
                return _mac(secret, label, message)

        mac = self._use("decapsulate", DecapsulateMixin, inside)
        if mac is None:
            return super().confirm(ciphertext, label, message)
        # The secret cannot be seen, but what an all-zero one would give is known.
        if equal(mac, hmac(hkdf(bytes(_SECRET_BITS // 8), label), message)):
            raise HsmError("decapsulation gave an all-zero secret, so the key or its token is faulty")
        return mac

    def _extract(self, ciphertext: bytes, data: bytes) -> bytes:
        def inside(private: Any) -> bytes | None:
            if Mechanism.SHA256_HMAC not in self._mechanisms:
                return None
            with _secret(private, ciphertext, MechanismFlag.SIGN, _HIDDEN) as secret:
                return bytes(secret.sign(data, mechanism=Mechanism.SHA256_HMAC))

        return self._use("decapsulate", DecapsulateMixin, inside) or super()._extract(ciphertext, data)

    def _decapsulate(self, ciphertext: bytes) -> bytearray:
        def read(private: Any) -> bytearray:
            with _secret(private, ciphertext, MechanismFlag(0), _READABLE) as secret:
                return bytearray(secret[Attribute.VALUE])

        return self._use("decapsulate", DecapsulateMixin, read)


def keeps_secret(mechanisms: set[Mechanism]) -> bool:
    """Whether a token can go from a ciphertext to the proof without releasing the shared secret."""
    return {Mechanism.ML_KEM, HKDF_DERIVE, Mechanism.SHA256_HMAC} <= mechanisms


class _HkdfParameters(ctypes.Structure):
    """CK_HKDF_PARAMS."""

    _pack_ = 1 if sys.platform == "win32" else 0
    _fields_ = (
        ("extract", ctypes.c_bool),
        ("expand", ctypes.c_bool),
        ("hash", ctypes.c_ulong),
        ("salt_type", ctypes.c_ulong),
        ("salt", ctypes.c_char_p),
        ("salt_length", ctypes.c_ulong),
        ("salt_key", ctypes.c_ulong),
        ("info", ctypes.c_char_p),
        ("info_length", ctypes.c_ulong),
    )


def _mac(secret: Any, label: bytes, message: bytes) -> bytes:
    # `parameters` keeps alive the label that its bytes point to.
    parameters = _HkdfParameters(
        True, True, Mechanism.SHA256, _HKDF_SALT_NULL, None, 0, 0, bytes(label), len(label)
    )
    derived = secret.derive_key(
        KeyType.GENERIC_SECRET,
        _SECRET_BITS,
        mechanism=HKDF_DERIVE,
        mechanism_param=bytes(parameters),
        capabilities=MechanismFlag.SIGN,
        template=_HIDDEN,
    )
    with _temporary(derived) as mac_key:
        return bytes(mac_key.sign(bytes(message), mechanism=Mechanism.SHA256_HMAC))


def _secret(private: Any, ciphertext: bytes, use: MechanismFlag, template: dict[Attribute, bool]) -> Any:
    return _temporary(
        private.decapsulate_key(
            bytes(ciphertext), KeyType.GENERIC_SECRET, _SECRET_BITS, capabilities=use, template=template
        )
    )


@contextmanager
def _temporary(key: Any) -> Iterator[Any]:
    try:
        yield key
    finally:
        with suppress(PKCS11Error):  # it ends with the session anyway
            key.destroy()
