"""Random bytes that are fit for a key."""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def key_material(size: int) -> bytes:
    """An ESP32's generator is only pseudo-random while its radio is off, so the radio is on for this."""
    platform: str = sys.platform
    if platform != "esp32":
        return os.urandom(size)
    try:
        station: "Any" = __import__("network").WLAN(0)
        was_on = station.active()
        if not was_on:
            station.active(True)
    except (ImportError, OSError, RuntimeError, MemoryError) as error:
        raise RuntimeError(
            f"Wi-Fi cannot start ({type(error).__name__}: {error}), and random bytes need the radio.\n"
            "The usual cause is too little memory: start Wi-Fi in boot.py, before anything is imported."
        ) from None
    try:
        return os.urandom(size)
    finally:
        if not was_on:
            station.active(False)
