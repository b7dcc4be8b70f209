"""An ACME certificate authority that speaks pk-01. Its parts load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .admin.invitations import Invitation, invite
    from .admin.setup import create
    from .server.serve import running

__all__ = ["Invitation", "create", "invite", "running"]

_HOMES = {
    "Invitation": "admin.invitations",
    "create": "admin.setup",
    "invite": "admin.invitations",
    "running": "server.serve",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
