"""One interface to private keys, wherever they are held. This face is portable; back ends load on use."""

from .errors import HsmError
from .keys import KemKey, Key, SigningKey

__all__ = ["HsmError", "KemKey", "Key", "SigningKey"]
