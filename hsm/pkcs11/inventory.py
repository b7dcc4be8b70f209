"""What a token is, what it can do and what it holds."""

from typing import Any

from pkcs11.constants import Attribute, ObjectClass, TokenFlag
from pkcs11.mechanisms import Mechanism
from pkcs11.types import Object, Session, Token

from . import keytypes
from .attributes import attribute, name_of, search
from .keys import keeps_secret
from .ledger import is_managed
from .module import short_uri
from .uri import Uri

# The first flag that is set describes the PIN.
_PIN_STATES = {
    TokenFlag.USER_PIN_LOCKED: "locked",
    TokenFlag.USER_PIN_FINAL_TRY: "one try left",
    TokenFlag.USER_PIN_COUNT_LOW: "last entered wrongly",
    TokenFlag.PROTECTED_AUTHENTICATION_PATH: "entered on the token",
    TokenFlag.LOGIN_REQUIRED: "required",
}


def describe(token: Token) -> dict[str, Any]:
    about = {
        "uri": str(short_uri(token)),
        "manufacturer": token.manufacturer_id,
        "model": token.model,
        "firmware": "{}.{}".format(*token.firmware_version),
        "pin": next((state for flag, state in _PIN_STATES.items() if token.flags & flag), "not required"),
        "write_protected": bool(token.flags & TokenFlag.WRITE_PROTECTED),
    }
    mechanisms = token.slot.get_mechanisms()
    if Mechanism.ML_KEM in mechanisms:
        about["shared_secret_stays_inside"] = keeps_secret(mechanisms)
    with token.open() as session:
        return {"about": about, "key_types": dict.fromkeys(keytypes.available(session), "token")}


def describe_key(private: Object) -> dict[str, Any]:
    name, kind = name_of(private), keytypes.kind_of(private)
    return {
        "uri": str(full_name(private.session, name)),
        "key_type": kind and kind.name,
        "extractable": can_leave(private),
        "managed": is_managed(name),
    }


def lasting(session: Session, name: Uri | None = None) -> list[Object]:
    """The private keys with this name, or all, without those that are made for an order."""
    found = search(session, ObjectClass.PRIVATE_KEY, name or Uri({}))
    return [key for key in found if not is_managed(name_of(key))]


def can_leave(private: Object) -> bool:
    return (
        attribute(private, Attribute.SENSITIVE) is False or attribute(private, Attribute.EXTRACTABLE) is True
    )


def full_name(session: Session, name: Uri) -> Uri:
    return Uri({**short_uri(session.token).attributes, **name.attributes, "type": "private"})
