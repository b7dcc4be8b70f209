"""Random bytes that are fit for a key."""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def key_material(size: int) -> bytes:
    """An ESP32's generator is only pseudo-random while its radio is off, so the radio is on for this."""
    platform: str = sys.platform
    station: "Any" = __import__("network").WLAN(0) if platform == "esp32" else None
    if not station or station.active():
        return os.urandom(size)
    station.active(True)
    try:
        return os.urandom(size)
    finally:
        station.active(False)
