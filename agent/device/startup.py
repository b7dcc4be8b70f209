"""Starting the device beside the user's application. MicroPython only."""

import asyncio
import gc
import os
import sys

from agent.core.errors import describe

from .device import Device

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

APPLICATION = "user_main.py"

_PACKING = 4096  # bytes allocated between collections

_device: "Device | None" = None
_queue: object = None


def _load() -> Device:
    """Load all that stays for good, now: later the heap may have no gap for it, and the C stack no room."""
    collector: "Any" = gc
    threshold = collector.threshold()
    # Unless the collector runs often, what lasts is strewn among garbage, and no large gap stays.
    collector.collect()
    collector.threshold(_PACKING)
    try:
        for kernel in ("p256", "mlkem"):
            try:
                __import__("firmware_shims." + kernel)
            except (ImportError, MemoryError):  # a bundle lacks what it does not need, and use tries again
                pass
        return Device(os.getcwd().rstrip("/") + "/pkenroll")
    finally:
        collector.threshold(threshold)
        collector.collect()


def start() -> Device:
    """The board's one Device. It works whenever the application's asyncio loop runs."""
    global _device, _queue
    _device = _device or _load()
    loop: "Any" = asyncio
    # asyncio.new_event_loop() drops every task, and shows only in this queue's being another.
    if _queue is not loop.core._task_queue:
        _queue = loop.core._task_queue
        loop.create_task(_device.run())
    return _device


def main() -> None:
    """Run the application, and when it ends or fails go on renewing. Ctrl-C and SystemExit pass through."""
    system: "Any" = sys
    has_application = APPLICATION in os.listdir()
    try:
        start()
    except Exception as error:  # no reason to stop the application too
        system.print_exception(error)
    try:
        if has_application:
            __import__("builtins").execfile(APPLICATION, __import__("__main__").__dict__)
    except Exception as error:
        system.print_exception(error)
        start().error = "the application stopped: " + describe(error, is_foreign=True)
    start()
    asyncio.get_event_loop().run_forever()
