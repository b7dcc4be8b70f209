"""Get and renew X.509 certificates over ACME, for keys that never leave the device.

Names load on first use, to keep the command line quick.
"""

import importlib
from typing import TYPE_CHECKING

from ._shadowing import check_packages

if TYPE_CHECKING:
    from agent.host import (
        ConfigError,
        EnrollError,
        Issued,
        TryLater,
        encrypt,
        generate_key,
        load_key,
        open_live_key,
        order_with_popkey,
        order_with_popkey_async,
        tls_context,
    )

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

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        check_packages()
        return getattr(importlib.import_module("agent.host"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
