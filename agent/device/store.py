"""What a board keeps in its flash. All of it is `firmware_shims.flash` records in one folder.

settings   one part: a CBOR map, written only by provisioning
pair       the live pair and the previous one: the key's record, the purpose, then the chain
staged     the record of the key that awaits a certificate
notes      one part: a CBOR map of what a standalone board remembers about its CA and its order

A second key has the last three again, as pair_b, staged_b and notes_b.
"""

import os

from agent.core import cbor
from firmware_shims.flash import Record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_SUFFIXES = ("", "_b")
_PAIR_SIZE = 16384  # an ML-KEM-1024 certificate and its issuer, both signed with ML-DSA-87
_SMALL_SIZE = 1024


def is_kem(record: bytes) -> bool:
    """Of a key's record, whose second byte is its type: `hsm.board` has P-256 first, and then ML-KEM."""
    return record[1] > 0


def read_map(record: Record) -> "dict[str, Any]":
    parts = record.read()
    found: "dict[str, Any]" = cbor.loads(parts[0]) if parts else {}
    return found


def prepare(folder: str, settings: "dict[str, Any]") -> None:
    """Give each of the settings' keys its records, and add their suffix to its entry.

    A key goes where the live pair is of its kind, so that pair is kept. Records that no key gets are erased.
    """
    keys = settings.setdefault("keys", [[settings["key_type"], settings["purpose"]]])
    free = list(_SUFFIXES)
    for key in keys:
        del key[2:]
        for suffix in free:
            live = Record(folder + "/pair" + suffix).read(0, 1)
            if live and is_kem(live[0]) == key[0].startswith("ml-kem"):
                key.append(suffix)
                free.remove(suffix)
                break
    for key in keys:
        if len(key) < 3:
            key.append(free.pop(0))
        Record(folder + "/pair" + key[2]).reserve(_PAIR_SIZE)
        Record(folder + "/staged" + key[2], 1).reserve(_SMALL_SIZE)
        if "ca" in settings:
            Record(folder + "/notes").reserve(_SMALL_SIZE)
            Record(folder + "/notes" + key[2]).reserve(_SMALL_SIZE)
    for suffix in free:
        for name in ("/staged{}0", "/pair{}0", "/pair{}1"):
            try:
                os.remove(folder + name.format(suffix) + "/data")
            except OSError:
                pass


class FlashStore:
    """The holder's store. `purpose` tells the settings that a pair was issued under from later ones."""

    def __init__(self, folder: str, suffix: str, purpose: bytes, committed: "Callable[[], None]") -> None:
        self.suffix = suffix
        self.pairs = Record(folder + "/pair" + suffix)
        # One slot is enough: a key is not used until it is stored, so one that is torn is no loss.
        self._staged = Record(folder + "/staged" + suffix, 1)
        self._purpose = purpose
        self._committed = committed

    def staged(self) -> "bytes | None":
        parts = self._staged.read()
        return parts[0] if parts and parts != self.pairs.read(0, 1) else None

    def stage(self, record: bytes) -> None:
        self._staged.write([record])

    def commit(self, record: bytes, chain: "list[bytes]") -> None:
        self.pairs.write([record, self._purpose] + chain)
        self._committed()

    def is_current(self) -> bool:
        """Whether there is a live pair, and it is what today's settings ask for."""
        return self.pairs.read(0, 2)[1:] == [self._purpose]
