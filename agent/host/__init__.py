"""The agent on CPython, and its library face. Names load on first use, to keep the command line quick."""

import importlib
from typing import TYPE_CHECKING

from agent.core.errors import ConfigError, EnrollError, TryLater

if TYPE_CHECKING:
    from .api import Issued, generate_key, load_key, open_live_key, order_with_popkey, order_with_popkey_async
    from .encryption import encrypt
    from .tls import tls_context

__all__ = [
    "ConfigError",
    "EnrollError",
    "Issued",
    "TryLater",
    "encrypt",
    "generate_key",
    "load_key",
    "open_live_key",
    "order_with_popkey",
    "order_with_popkey_async",
    "tls_context",
]

_MODULES = {"encrypt": ".encryption", "tls_context": ".tls"}  # the rest are in `api`

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULES.get(name, ".api"), __name__), name)
