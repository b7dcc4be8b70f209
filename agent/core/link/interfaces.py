"""What the device's end of the link is given to work with. Only type checkers import this module."""

from typing import Protocol

from ..interfaces import Holder


class Device(Protocol):
    error: str | None  # the last thing that went wrong, since the last install

    @property
    def holder(self) -> Holder: ...

    @property
    def attests(self) -> bool: ...

    def chain(self) -> list[bytes]:
        """The live chain, leaf first; empty if there is none."""


class Port(Protocol):
    async def read(self) -> bytes:
        """At least one byte; none when the other end is gone for good."""

    async def write(self, data: bytes) -> None: ...
