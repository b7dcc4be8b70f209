"""What a role is given to work with. Only type checkers import this module."""

from typing import Protocol

from agent.core.holder.local import LocalHolder


class Device(Protocol):
    error: str | None
    attests: bool
    holder: LocalHolder
