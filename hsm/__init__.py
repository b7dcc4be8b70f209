"""One interface to private keys, wherever they are held. This face is portable; back ends load on use."""

from .errors import DecryptionError, HsmError
from .keys import KemKey, Key, SigningKey

__all__ = ["DecryptionError", "HsmError", "KemKey", "Key", "SigningKey"]
