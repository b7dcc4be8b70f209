"""A CA, a gateway and devices on loopback. Its parts load on first use."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cable import Faults
    from .devices import SimulatedDevice
    from .errors import SimulationError
    from .simulation import Simulation

__all__ = ["Faults", "SimulatedDevice", "Simulation", "SimulationError"]

_HOMES = {
    "Faults": "cable",
    "SimulatedDevice": "devices",
    "Simulation": "simulation",
    "SimulationError": "errors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
