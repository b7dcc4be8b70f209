"""What the gateway tells its operator. An event is a JSON object whose `event` member says its kind."""

import logging
from collections.abc import Callable
from typing import Any, TypeAlias

Event: TypeAlias = dict[str, Any]
Report: TypeAlias = Callable[[Event], None]

# kind: its level in the log
LEVELS = {
    "started": logging.INFO,
    "connected": logging.INFO,
    "disconnected": logging.INFO,
    "sleeping": logging.INFO,  # it was told when to return
    "progress": logging.DEBUG,  # a step of an order
    "current": logging.DEBUG,  # its certificate is sound, and not due
    "issued": logging.INFO,
    "failed": logging.ERROR,
    "reported": logging.WARNING,  # the device's own last error
    "rejected": logging.WARNING,
    "silent": logging.WARNING,
    "warning": logging.WARNING,
}

# The events that are results, and not only news.
RESULTS = ("issued", "failed", "rejected", "reported")
