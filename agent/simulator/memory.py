"""A device on CPython, small enough to run ten thousand of: the real holder, with its storage in memory."""

from collections.abc import Callable, Sequence

from agent.core.holder.local import LocalHolder
from agent.core.holder.packed import PackedAttester
from hsm import Key, SigningKey
from hsm.algorithms import algorithm
from hsm.keys import Backend


class MemoryDevice:
    """`certify` turns the public half of a new attestation key into its chain; None makes no such key."""

    def __init__(
        self,
        identifiers: Sequence[str],
        key_type: str,
        backend: Backend,
        certify: Callable[[bytes], list[bytes]] | None,
    ) -> None:
        attester = None
        if certify:
            key = backend.generate(algorithm("p256"))
            assert isinstance(key, SigningKey)
            attester = PackedAttester(key, certify(key.spki))
        self.holder = LocalHolder(list(identifiers), algorithm(key_type), backend, self, None, attester)
        self.attests = attester is not None
        self.error: str | None = None
        self._backend = backend
        self._staged: bytes | None = None
        self._live: tuple[bytes, list[bytes]] = (b"", [])

    def restart(self) -> None:
        """Forget what a board would keep only in RAM."""
        self.holder.close()
        self.error = None

    def chain(self) -> list[bytes]:
        return self._live[1]

    def key(self) -> Key | None:
        return self._backend.open(self._live[0]) if self._live[0] else None

    def staged(self) -> bytes | None:
        return self._staged

    def stage(self, record: bytes) -> None:
        self._staged = record

    def commit(self, record: bytes, chain: list[bytes]) -> None:
        self._staged, self._live = None, (record, chain)
