"""What a board runs, and what its application uses. Portable."""

from .device import Device
from .startup import main, start

__all__ = ["Device", "main", "start"]
