"""Finding a token's objects and reading their attributes."""

from contextlib import closing
from itertools import islice
from typing import Any, cast

from pkcs11.constants import Attribute, ObjectClass, TokenFlag
from pkcs11.exceptions import AttributeSensitive, AttributeTypeInvalid, FunctionFailed, PKCS11Error
from pkcs11.types import Object, Session

from ..errors import BadInput
from .failures import is_passing
from .uri import Uri, to_text

MAX_OBJECTS = 10_000

PUBLIC_KEY_INFO = cast(Attribute, 0x129)  # python-pkcs11 has no name for it


def attribute(found: Object, name: Attribute) -> Any:
    """The value, or None where the object lacks it or will not tell."""
    try:
        return found[name]
    except (AttributeSensitive, AttributeTypeInvalid, FunctionFailed):
        return None


def search(session: Session, object_class: ObjectClass, name: Uri) -> list[Object]:
    """The stored objects of this class with the URI's `id` and `object`, where it has them."""
    template = {
        Attribute.CLASS: object_class,
        Attribute.TOKEN: True,
        Attribute.ID: name.id,
        Attribute.LABEL: name.get("object"),
    }
    _check_alive(session)
    matches: Any = session.get_objects({key: value for key, value in template.items() if value is not None})
    with closing(matches):
        found = list(islice(matches, MAX_OBJECTS + 1))
    if len(found) > MAX_OBJECTS:
        raise BadInput(f"more than {MAX_OBJECTS} objects in the token match; add id= or object= to the URI")
    return found


def _check_alive(session: Session) -> None:
    # python-pkcs11 prints a traceback when a search cannot start, so let harmless calls fail first.
    if session.token.slot.get_token().flags & TokenFlag.RNG:
        try:
            session.generate_random(64)
        except PKCS11Error as error:
            if is_passing(error):
                raise


def named(session: Session, object_class: ObjectClass, name: Uri) -> list[Object]:
    """As `search`, but a name without an id matches only objects without one."""
    return [found for found in search(session, object_class, name) if name_of(found).id == name.id]


def name_of(found: Object) -> Uri:
    """An object's `id` and `object`, without those that are empty."""
    name = {"id": to_text(attribute(found, Attribute.ID) or b""), "object": attribute(found, Attribute.LABEL)}
    return Uri({key: value for key, value in name.items() if value})


def shared_name(name: Uri) -> Uri:
    """What a key's objects have in common: the id, since their labels often differ, or else the label."""
    return name.only("id") if name.id else name.only("object")
