"""Keys in PKCS#11 tokens, named by RFC 7512 URIs."""

from .backend import TokenBackend
from .uri import storable

__all__ = ["TokenBackend", "storable"]
