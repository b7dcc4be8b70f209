"""How PKCS#11 spells each key type, how to make one, and which of them a token has."""

from contextlib import suppress
from typing import Any, NamedTuple

from pkcs11 import exceptions
from pkcs11.constants import DEFAULT, Attribute, MechanismFlag, ObjectClass
from pkcs11.exceptions import DeviceMemory, PKCS11Error, UserNotLoggedIn
from pkcs11.mechanisms import KeyType, Mechanism
from pkcs11.types import Object, PrivateKey, PublicKey, Session

from .. import der
from ..algorithms import Algorithm, algorithm, names
from .attributes import attribute, search
from .failures import is_passing
from .uri import Uri


class Family(NamedTuple):
    key_type: KeyType
    generation: Mechanism
    uses: tuple[Mechanism, ...]  # a token needs one of them


ECDSA_WITH_HASH = {256: Mechanism.ECDSA_SHA256, 384: Mechanism.ECDSA_SHA384, 512: Mechanism.ECDSA_SHA512}
FAMILIES = {
    "ec": Family(KeyType.EC, Mechanism.EC_KEY_PAIR_GEN, (Mechanism.ECDSA, *ECDSA_WITH_HASH.values())),
    "ed25519": Family(KeyType.EC_EDWARDS, Mechanism.EC_EDWARDS_KEY_PAIR_GEN, (Mechanism.EDDSA,)),
    "rsa": Family(
        KeyType.RSA, Mechanism.RSA_PKCS_KEY_PAIR_GEN, (Mechanism.RSA_PKCS, Mechanism.SHA256_RSA_PKCS)
    ),
    "ml-kem": Family(KeyType.ML_KEM, Mechanism.ML_KEM_KEY_PAIR_GEN, (Mechanism.ML_KEM,)),
    "ml-dsa": Family(KeyType.ML_DSA, Mechanism.ML_DSA_KEY_PAIR_GEN, (Mechanism.ML_DSA,)),
}
KINDS = [kind for kind in map(algorithm, names()) if kind.family in FAMILIES]

_PARAMETER_SETS = {
    "ml-kem-512": 1,
    "ml-kem-768": 2,
    "ml-kem-1024": 3,
    "ml-dsa-44": 1,
    "ml-dsa-65": 2,
    "ml-dsa-87": 3,
}
# How tokens refuse a template. Some answer with a general error.
_REFUSALS = (
    exceptions.AttributeReadOnly,
    exceptions.AttributeTypeInvalid,
    exceptions.AttributeValueInvalid,
    exceptions.GeneralError,
    exceptions.TemplateInconsistent,
)
_EDWARDS25519_BY_NAME = der.element(0x13, b"edwards25519")


def _parameter(kind: Algorithm) -> tuple[Attribute, Any]:
    """The attribute that tells this key type from the rest of its family."""
    if kind.family == "rsa":
        return Attribute.MODULUS_BITS, kind.size
    if kind.name in _PARAMETER_SETS:
        return Attribute.PARAMETER_SET, _PARAMETER_SETS[kind.name]
    return Attribute.EC_PARAMS, der.children(kind.key_id)[-1]


def kind_of(key: Object) -> Algorithm | None:
    """The type of a public or private key object, if it is one that can be enrolled."""
    key_type = attribute(key, Attribute.KEY_TYPE)
    kinds = [kind for kind in KINDS if FAMILIES[kind.family].key_type == key_type]
    if not kinds:
        return None
    value: int | bytes | None
    if key_type == KeyType.RSA:
        value = int.from_bytes(attribute(key, Attribute.MODULUS) or b"").bit_length()
    else:
        value = attribute(key, _parameter(kinds[0])[0])
    if key_type == KeyType.EC_EDWARDS and value == _EDWARDS25519_BY_NAME:
        return kinds[0]
    return next((kind for kind in kinds if _parameter(kind)[1] == value), None)


def generate(session: Session, kind: Algorithm, key_id: bytes, label: str) -> tuple[PublicKey, PrivateKey]:
    """A stored pair that can do one thing; or, if the token refuses that, whatever else it ties to it."""
    try:
        return _generate(session, kind, {}, id=key_id, label=label, store=True)
    except _REFUSALS:
        if search(session, ObjectClass.PRIVATE_KEY, Uri({"object": label})):
            raise  # only the reply was lost
    private = dict.fromkeys((Attribute.DECRYPT, Attribute.UNWRAP, Attribute.DERIVE), DEFAULT)
    public = dict.fromkeys((Attribute.ENCRYPT, Attribute.WRAP), DEFAULT)
    return _generate(session, kind, private, public, id=key_id, label=label, store=True)


def _generate(
    session: Session,
    kind: Algorithm,
    private: dict[Attribute, Any],
    public: dict[Attribute, Any] | None = None,
    **naming: Any,
) -> tuple[PublicKey, PrivateKey]:
    family = FAMILIES[kind.family]
    return session.generate_keypair(
        family.key_type,
        kind.size if kind.family == "rsa" else None,
        mechanism=family.generation,
        capabilities=MechanismFlag(0) if kind.is_kem else MechanismFlag.SIGN | MechanismFlag.VERIFY,
        public_template=dict([_parameter(kind)]) | (public or {}),
        private_template={Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False, **private},
        **naming,
    )


def is_listed(session: Session, kind: Algorithm) -> bool:
    """Whether the mechanism list has what this key type needs. A module's version number proves nothing."""
    family, slot = FAMILIES.get(kind.family), session.token.slot
    mechanisms = slot.get_mechanisms()
    if family is None or family.generation not in mechanisms or mechanisms.isdisjoint(family.uses):
        return False
    if kind.family == "ed25519":
        # NSS asks for a 144-byte signature buffer, which python-pkcs11 gives it, and then accepts only 64.
        return session.token.manufacturer_id != "Mozilla Foundation"
    if kind.family not in ("ec", "rsa"):
        return True
    sizes = slot.get_mechanism_info(family.generation)
    bits = int(kind.name[1:]) if kind.family == "ec" else kind.size
    return not sizes.max_key_length or (sizes.min_key_length or 0) <= bits <= sizes.max_key_length


def available(session: Session) -> list[str]:
    """The key types that the token can make."""
    return [kind.name for kind in KINDS if is_listed(session, kind) and has_parameter_set(session, kind)]


def has_parameter_set(session: Session, kind: Algorithm) -> bool:
    """No list says which parameter sets a token has, so try one, with a key that is never stored."""
    if kind.name not in _PARAMETER_SETS:
        return True
    try:
        pair = _generate(session, kind, {Attribute.PRIVATE: False})
    except UserNotLoggedIn:
        return True
    except PKCS11Error as error:
        if isinstance(error, DeviceMemory) or is_passing(error):
            raise
        return False
    for half in pair:
        with suppress(PKCS11Error):
            half.destroy()
    return True
