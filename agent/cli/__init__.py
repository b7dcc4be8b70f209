"""The `pkenroll` command: each module parses, calls and prints."""

from .root import main

__all__ = ["main"]
