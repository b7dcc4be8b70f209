"""What the portable code is given to work with. Only type checkers import this module."""

from typing import Protocol

from hsm import Key
from hsm.algorithms import Algorithm


class Clock(Protocol):
    def now(self) -> int | None:
        """Seconds since 1970, or None when the time is unknown."""

    async def sleep(self, seconds: float) -> None: ...


class Holder(Protocol):
    """`holder.LocalHolder`, or the gateway's stand-in for one."""

    algorithm: Algorithm

    async def begin(self, dialect: str, profile: str | None = None, replaces: str | None = None) -> bytes: ...

    async def prove(self, challenge: bytes) -> bytes: ...

    async def attest(self, key_authorization: str) -> bytes: ...

    async def csr(self) -> bytes: ...

    async def install(self, chain: list[bytes]) -> None: ...


class Store(Protocol):
    """Keeps key records (see `hsm.keys.Backend`) and the chain. Each write is atomic across a power cut."""

    def staged(self) -> bytes | None: ...

    def stage(self, record: bytes) -> None: ...

    def commit(self, record: bytes, chain: list[bytes]) -> None:
        """Make this pair live and nothing staged, in one step; keep the previous pair."""


class Attester(Protocol):
    def statement(self, key_authorization: bytes, key: Key) -> bytes:
        """The CBOR `{fmt, attStmt}` that vouches for `key`."""
