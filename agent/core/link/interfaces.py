"""What the device's end of the link is given to work with. Only type checkers import this module."""

from collections.abc import Sequence
from typing import Protocol

from ..interfaces import Holder


class RekeyingHolder(Holder, Protocol):
    async def replace_key(self) -> None:
        """Stage a new key in place of one that the CA refuses."""


class KeySlot(Protocol):
    """One of a device's keys, with its certificate."""

    error: str | None  # the last thing that went wrong, since the last install

    @property
    def holder(self) -> RekeyingHolder: ...

    def chain(self) -> list[bytes]:
        """The live chain, leaf first; empty if there is none."""


class SleepRequest(Protocol):
    def note(self, verb: object, seconds: object) -> None:
        """Hears each request of the gateway, with its first member."""


class Device(Protocol):
    @property
    def slots(self) -> Sequence[KeySlot]: ...

    @property
    def attests(self) -> bool: ...

    @property
    def sleep_request(self) -> SleepRequest | None:
        """Present while the application waits to hear how long the device may sleep."""


class Port(Protocol):
    async def read(self) -> bytes:
        """At least one byte; none when the other end is gone for good."""

    async def write(self, data: bytes) -> None: ...
