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
        generate_key,
        load_key,
        open_live_key,
        order_with_popkey,
        order_with_popkey_async,
    )
    from agent.host.encryption import encrypt
    from agent.host.tls import tls_context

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

_MODULES = {"encrypt": "agent.host.encryption", "tls_context": "agent.host.tls"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        check_packages()
        return getattr(importlib.import_module(_MODULES.get(name, "agent.host")), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
