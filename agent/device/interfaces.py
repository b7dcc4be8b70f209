"""What the parts of a board need of it. Only type checkers import this module."""

from typing import Protocol


class ErrorSink(Protocol):
    error: str | None
