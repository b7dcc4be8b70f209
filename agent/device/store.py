"""What a board keeps in its flash. All of it is `firmware_shims.flash` records in one folder.

settings   one part: a CBOR map, written only by provisioning
pair       the live pair and the previous one: the key's record, the purpose, then the chain
staged     the record of the key that awaits a certificate
notes      one part: a CBOR map of what a standalone board remembers about its CA
"""

from agent.core import cbor
from firmware_shims.flash import Record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def read_map(record: Record) -> "dict[str, Any]":
    parts = record.read()
    found: "dict[str, Any]" = cbor.loads(parts[0]) if parts else {}
    return found


class FlashStore:
    """The holder's store. `purpose` tells the settings that a pair was issued under from later ones."""

    def __init__(self, folder: str, purpose: bytes, committed: "Callable[[], None]") -> None:
        self.pairs = Record(folder + "/pair")
        # One slot is enough: a key is not used until it is stored, so one that is torn is no loss.
        self._staged = Record(folder + "/staged", 1)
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
