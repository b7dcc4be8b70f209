"""A Pico W's stock MicroPython on an emulated RP2040. It has no Wi-Fi, no second core and no flash cache."""

from .board import CHIP_ID, PATIENCE, Pico, picos
from .site import Site

__all__ = ["CHIP_ID", "PATIENCE", "Pico", "Site", "picos"]
