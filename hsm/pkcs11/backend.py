"""The token back end: a key's record is its URI, with neither module nor PIN."""

import logging
import os
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from pkcs11.constants import Attribute, ObjectClass
from pkcs11.exceptions import ObjectHandleInvalid, PKCS11Error
from pkcs11.types import Object, Session

from ..algorithms import Algorithm
from ..errors import BadInput, HsmError
from ..keys import Backend, Key
from . import inventory, keytypes, public
from .attributes import name_of, named, search, shared_name
from .connection import Connection
from .keys import TokenKemKey, TokenKey, TokenSigningKey, find_private
from .ledger import Ledger, entries_in_any_token, is_managed, is_ours, label_of, new_id
from .module import listing
from .uri import Uri, parse, to_text

DEFAULT_LABEL = "pkenroll"

_MAKE_IT_YOURSELF = (
    "\nSome tokens, such as a YubiKey, make keys only for their security officer. "
    "Make the key with the token's own tool, and name it with id= or object= in the URI."
)

_log = logging.getLogger(__name__)

# A key between `generate` and the storing of its record is in nobody's list of keys to keep.
_just_made: weakref.WeakValueDictionary[bytes, TokenKey] = weakref.WeakValueDictionary()


class TokenBackend(Backend):
    record_name = "key.uri"

    def __init__(self, uri: str, state: Path | None = None) -> None:
        self._uri = parse(uri)
        self._state = state
        self._connection = Connection(self._uri, state)
        # A URI copied from a certificate or a public key has that object's label, not the private key's.
        name = self._uri.only("id", "object")
        self._name = name if self._uri.get("type") in (None, "private") else shared_name(name)

    def generate(self, algorithm: Algorithm) -> Key:
        key_id = new_id()

        def make(session: Session) -> Key:
            _require(session, algorithm)
            ledger = Ledger(self._state, session.token)
            _destroy_made(session, ledger, key_id)  # an attempt that seemed to fail may have made it
            ledger.enter(key_id)
            # Under a label of its own: an SE050 derives the id from it, and replaces the key with that id.
            pair = keytypes.generate(session, algorithm, key_id, label_of(key_id))
            name = name_of(pair[1])
            if name.id == key_id:
                _relabel(pair, self._name.get("object") or DEFAULT_LABEL)
            else:
                ledger.enter_alias(key_id, name)
            key = _just_made[key_id] = self._accept(*pair)
            return key

        return self._connection.run(f"make a key of type {algorithm.name}", make, _MAKE_IT_YOURSELF)

    def generate_lasting(self, algorithm: Algorithm) -> Key:
        """Make the key that the URI names, for `existing` to find. No renewal replaces or deletes it."""
        label = self._name.get("object")
        if not label or is_managed(self._name):
            raise BadInput("the URI does not name the new key.\nAdd ;object=LABEL after the token.")
        key_id = self._name.id or os.urandom(20)

        def check(session: Session) -> None:
            _require(session, algorithm)
            taken = [key for key in inventory.lasting(session) if _clashes(name_of(key), self._name)]
            if not taken:
                self._connection.doubt_absence()
                # The token is asked for the label too, since it may show the key under another.
                labelled = inventory.lasting(session, self._name.only("object"))
                taken = labelled or _companions(session, _by_id(key_id))
            if taken:
                raise BadInput(f"the token already has {name_of(taken[0])}.\nChoose another name.")

        def make(session: Session) -> Key:
            _destroy_all(_companions(session, _by_id(key_id)))
            return self._accept(*keytypes.generate(session, algorithm, key_id, label))

        self._connection.run("list its keys", check)
        return self._connection.run(f"make a key of type {algorithm.name}", make, _MAKE_IT_YOURSELF)

    def open(self, record: bytes) -> Key:
        name = _read_record(record)
        return self._connection.run(
            "find the key", lambda session: self._adopt(find_private(self._connection, session, name))
        )

    def existing(self) -> Key | None:
        if is_managed(self._name):
            raise BadInput(
                "the URI names a key that pkenroll made for one order, and deletes after later ones.\n"
                "Leave out id= and object=, or make a key that lasts: pkenroll keys generate URI"
            )

        def find(session: Session) -> Key | None:
            private = self._match(session)
            if private is not None:
                return self._adopt(private)
            self._check_is_label_for_new_keys(session)
            return None

        return self._connection.run("find the key", find) if self._name.attributes else None

    def delete(self, record: bytes) -> None:
        if _is_file_key(record):
            return
        name = _read_record(record)
        if name.id is not None and is_ours(name.id):
            self._delete(name.id)
        else:
            entries = entries_in_any_token(self._state)
            self._delete_if_here({i for i, alias in entries.items() if _names(name, i, alias)})

    def delete_named(self) -> str:
        """Destroy the one key that the URI names, whoever made it, and its public half. Returns its URI."""

        def destroy(session: Session) -> str:
            private = self._match(session) if self._name.attributes else None
            if private is None:
                raise BadInput("the URI names no key.\nTake one from: pkenroll keys list URI")
            name = name_of(private)
            _destroy_all([private, *named(session, ObjectClass.PUBLIC_KEY, name)])
            return str(inventory.full_name(session, name))

        return self._connection.run("delete the key", destroy)

    def sweep(self, keep: Iterable[bytes]) -> None:
        # A damaged record raises, because it may be that of a key in use.
        kept = [_read_record(record) for record in keep if not _is_file_key(record)]
        self._delete_if_here(
            {
                key_id
                for key_id, alias in entries_in_any_token(self._state).items()
                if not _is_being_stored(key_id) and not any(_names(name, key_id, alias) for name in kept)
            }
        )

    def probe(self) -> list[dict[str, Any]]:
        """What each matching token is and can do. Sends no PIN."""
        return self._connection.tokens(inventory.describe)

    def keys(self) -> list[dict[str, Any]]:
        """The private keys that match the URI."""

        def describe(session: Session) -> list[dict[str, Any]]:
            found = search(session, ObjectClass.PRIVATE_KEY, self._name)
            if not found:
                self._connection.doubt_absence()
            return sorted(map(inventory.describe_key, found), key=lambda row: str(row["uri"]))

        return self._connection.run("list its keys", describe)

    def close(self) -> None:
        self._connection.close()

    def _accept(self, public_half: Object, private: Object) -> TokenKey:
        """A new pair, which is destroyed unless it is sound."""
        try:
            if inventory.can_leave(private):
                raise HsmError(
                    "the token made a key that can be read out, though told not to.\nUse another token."
                )
            return self._adopt(private)
        except HsmError:
            with suppress(PKCS11Error):
                _destroy_all([public_half, private])
            raise

    def _delete_if_here(self, key_ids: set[bytes]) -> None:
        if key_ids:
            here = self._connection.run("list its keys", lambda s: Ledger(self._state, s.token).ids())
            for key_id in key_ids & here:
                self._delete(key_id)

    def _delete(self, key_id: bytes) -> None:
        def destroy(session: Session) -> None:
            ledger = Ledger(self._state, session.token)
            if not _destroy_made(session, ledger, key_id):
                self._connection.doubt_absence()
            ledger.strike(key_id)

        self._connection.run("delete a key", destroy)

    def _match(self, session: Session) -> Object | None:
        """The key that the URI names. A label alone never names one that was made for an order."""
        if self._name.id is None:
            found = inventory.lasting(session, self._name)
        else:
            found = search(session, ObjectClass.PRIVATE_KEY, self._name)
        if len(found) > 1:
            raise BadInput(f"{len(found)} keys match the URI.\nName one: {listing(map(name_of, found))}")
        if not found:
            self._connection.doubt_absence()
        return found[0] if found else None

    def _check_is_label_for_new_keys(self, session: Session) -> None:
        others = [name_of(key) for key in inventory.lasting(session)]
        # An id, or a label that differs only in case or spacing, was meant to name a key that is there.
        if self._name.id is not None or any(_clashes(other, self._name) for other in others):
            raise BadInput(f"no key matches {self._name}.\nThe token has: {listing(others) or 'none'}")
        if others and not search(session, ObjectClass.PRIVATE_KEY, self._name):
            _log.warning(
                "no key matches %s, so new keys get that label; the token has %s", self._name, listing(others)
            )

    def _adopt(self, private: Object) -> TokenKey:
        name = inventory.full_name(private.session, name_of(private))
        kind = keytypes.kind_of(private)
        if kind is None:
            types = ", ".join(kind.name for kind in keytypes.KINDS)
            raise BadInput(f"{name} is of a type that cannot be enrolled.\nUse one of: {types}")
        tried = set()
        for spki in public.candidates(private, kind):
            key = (TokenKemKey if kind.is_kem else TokenSigningKey)(kind, spki, self._connection, name)
            if spki not in tried and public.pairs(key):
                return key
            tried.add(spki)
        trouble = "belongs to another key" if tried else "is not in the token"
        raise HsmError(
            f"the public half of {name} {trouble}.\nStore its public key or certificate under the same id."
        )


def _is_being_stored(key_id: bytes) -> bool:
    key = _just_made.get(key_id)
    return key is not None and not key.closed


def _require(session: Session, kind: Algorithm) -> None:
    if not (keytypes.is_listed(session, kind) and keytypes.has_parameter_set(session, kind)):
        has = ", ".join(keytypes.available(session)) or "none that can be enrolled"
        raise BadInput(f"token {session.token.label!r} cannot make {kind.name} keys.\nIt has: {has}")


def _clashes(name: Uri, wanted: Uri) -> bool:
    first, second = ("".join((uri.get("object") or "").casefold().split()) for uri in (name, wanted))
    return first == second or (wanted.id is not None and name.id == wanted.id)


def _by_id(key_id: bytes) -> Uri:
    return Uri({"id": to_text(key_id)})


def _companions(session: Session, name: Uri) -> list[Object]:
    return [*search(session, ObjectClass.PUBLIC_KEY, name), *search(session, ObjectClass.PRIVATE_KEY, name)]


def _names(name: Uri, key_id: bytes, alias: Uri | None) -> bool:
    """Whether a record with this name may be that of the key in this entry of the ledger."""
    if name.id == key_id or name.get("object") == label_of(key_id):
        return True
    return alias is not None and shared_name(alias).attributes == shared_name(name).attributes


def _relabel(pair: Iterable[Object], label: str) -> None:
    with suppress(PKCS11Error):  # the id names the key, so a token may refuse
        for half in pair:
            half[Attribute.LABEL] = label


def _destroy_made(session: Session, ledger: Ledger, key_id: bytes) -> bool:
    """Destroy the pair that was asked to have this id. Says whether its private half was there."""
    had_private = False
    for name in filter(None, (_by_id(key_id), Uri({"object": label_of(key_id)}), ledger.alias(key_id))):
        for object_class in (ObjectClass.PUBLIC_KEY, ObjectClass.PRIVATE_KEY):
            # Some modules ignore a part of a search, so each object must itself have the name.
            found = search(session, object_class, name)
            halves = [half for half in found if name.attributes.items() <= name_of(half).attributes.items()]
            had_private |= bool(halves) and object_class == ObjectClass.PRIVATE_KEY
            _destroy_all(halves)
    return had_private


def _destroy_all(halves: list[Object]) -> None:
    for half in halves:
        # Some tokens keep a pair as one object, and the first half takes the second with it.
        with suppress(ObjectHandleInvalid):
            half.destroy()


def _is_file_key(record: bytes) -> bool:
    """A state folder may also hold software and TPM keys, whose records are PEM."""
    return record.startswith(b"-----BEGIN ")


def _read_record(record: bytes) -> Uri:
    name = parse(to_text(record)) if record.startswith(b"pkcs11:") else Uri({})
    # The type comes last, so a record that has it is whole.
    if name.get("type") != "private" or not name.only("id", "object").attributes:
        raise HsmError("the stored key is not the URI of a key in a token: it is damaged, or of another kind")
    # An operator may relabel a key; our ids are unique without the label.
    return name.only("id") if is_ours(name.id) else name.only("id", "object")
