"""Giving a board its settings. This runs on the board, so that the keys that it makes never leave it.

The settings are one map, to which later releases only add:

identifiers
keys          of each key: its type, its purpose and its records' suffix. Release 0.1.0 has only the next two
key_type      of the first key
purpose       of the first key: a digest of whatever, if changed, calls for a new certificate
link          behind a gateway: identity, key, and either uart and buffer, or host and port
ca            standalone: url, roots, floor, invitation, agree_tos, profile, ntp, http_01, reserve
wifi          the network's name and password
x5c           the chain of the attestation key
attestation_key, account_key    the records of keys made here
"""

from agent.core import cbor
from firmware_shims.entropy import key_material
from firmware_shims.flash import Record, make_folder
from hsm.algorithms import algorithm
from hsm.board import BoardBackend

from .store import prepare, read_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_KEPT = ("attestation_key", "x5c", "account_key")


def _open(folder: str) -> "tuple[Record, dict[str, Any]]":
    make_folder(folder)
    record = Record(folder + "/settings")
    record.reserve(0)
    return record, read_map(record)


def _save(record: Record, settings: "dict[str, Any]") -> None:
    encoded = cbor.dumps(settings)
    for _ in range(2):  # both slots, so that damage to one brings back nothing stale
        record.write([encoded])


def _new_key() -> bytes:
    backend = BoardBackend(key_material)
    key = backend.generate(algorithm("p256"))
    try:
        return backend.record(key)
    finally:
        key.close()


def attestation_key(folder: str) -> bytes:
    """The SubjectPublicKeyInfo of the attestation key, which is made and stored on first use."""
    record, settings = _open(folder)
    if "attestation_key" not in settings:
        settings["attestation_key"] = _new_key()
        _save(record, settings)
    key = BoardBackend().open(settings["attestation_key"])
    try:
        return key.spki
    finally:
        key.close()


def decode(encoded: bytes) -> "Any":
    """Settings reach a board as CBOR, whose digest can be compared at both ends."""
    return cbor.loads(encoded)


def provision(folder: str, changed: "dict[str, Any]") -> None:
    """Replace the settings. Each key of a kind that is still listed stays, with its certificate."""
    record, settings = _open(folder)
    for name in list(settings):  # in place, so that the old roots are not held beside the new
        if name not in _KEPT:
            del settings[name]
    settings.update(changed)
    prepare(folder, settings)
    if "ca" in settings:
        settings["account_key"] = settings.get("account_key") or _new_key()
        _forget_attempts(Record(folder + "/notes"))
    _save(record, settings)


def _forget_attempts(record: Record) -> None:
    """A sleeping board must not sit out a wait that was for other settings."""
    notes = read_map(record)
    if notes.pop("attempt", None):
        notes.pop("failures", None)
        record.write([cbor.dumps(notes)])
