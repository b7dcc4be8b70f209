"""A device on CPython, small enough to run ten thousand of: the real holder, with its storage in memory."""

from collections.abc import Callable, Sequence

from agent.core.holder.local import LocalHolder
from agent.core.holder.packed import PackedAttester
from hsm import Key, SigningKey
from hsm.algorithms import algorithm
from hsm.keys import Backend


class MemorySlot:
    def __init__(
        self, identifiers: Sequence[str], key_type: str, backend: Backend, attester: PackedAttester | None
    ) -> None:
        self.holder = LocalHolder(list(identifiers), algorithm(key_type), backend, self, None, attester)
        self.error: str | None = None
        self._backend = backend
        self._staged: bytes | None = None
        self._live: tuple[bytes, list[bytes]] = (b"", [])
        self._previous = b""

    def chain(self) -> list[bytes]:
        return self._live[1]

    def key(self, previous: bool = False) -> Key | None:
        record = self._previous if previous else self._live[0]
        return self._backend.open(record) if record else None

    def staged(self) -> bytes | None:
        return self._staged

    def stage(self, record: bytes) -> None:
        self._staged = record

    def commit(self, record: bytes, chain: list[bytes]) -> None:
        self._staged, self._previous, self._live = None, self._live[0], (record, chain)


class MemoryDevice(MemorySlot):
    """`certify` turns the public half of a new attestation key into its chain; None makes no such key.

    It is the slot of its first key too.
    """

    sleep_request = None

    def __init__(
        self,
        identifiers: Sequence[str],
        key_type: str | Sequence[str],
        backend: Backend,
        certify: Callable[[bytes], list[bytes]] | None,
    ) -> None:
        attester = None
        if certify:
            key = backend.generate(algorithm("p256"))
            assert isinstance(key, SigningKey)
            attester = PackedAttester(key, certify(key.spki))
        first, *others = [key_type] if isinstance(key_type, str) else key_type
        super().__init__(identifiers, first, backend, attester)
        self.slots = [self, *(MemorySlot(identifiers, other, backend, attester) for other in others)]
        self.attests = attester is not None

    def restart(self) -> None:
        """Forget what a board would keep only in RAM."""
        for slot in self.slots:
            slot.holder.close()
            slot.error = None
