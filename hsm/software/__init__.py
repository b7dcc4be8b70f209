"""Keys in files, for CPython."""

from .backend import SoftwareBackend

__all__ = ["SoftwareBackend"]
