"""The boards that pkenroll can be built for, as data."""

from .board import ARCHITECTURES, Board, load, names

__all__ = ["ARCHITECTURES", "Board", "load", "names"]
