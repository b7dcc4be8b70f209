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
TIGHT_HEAP = 65536  # free bytes

_device: "Device | None" = None
_queue: object = None


def _pack_heap() -> None:
    """Collect often in a tight heap. Otherwise what lasts is strewn among garbage, and no large gap stays."""
    collector: "Any" = gc
    collector.collect()
    if collector.mem_free() < TIGHT_HEAP and collector.threshold() < 0:
        collector.threshold(collector.mem_free() // 32)


def _load_kernels() -> None:
    """They stay for good, and months later the application's heap may have no gap for their code."""
    for kernel in ("p256", "mlkem"):
        try:
            __import__("firmware_shims." + kernel)
        except (ImportError, MemoryError):  # a bundle lacks what it does not need, and use tries again
            pass


def start() -> Device:
    """The board's one Device. It works whenever the application's asyncio loop runs."""
    global _device, _queue
    if _device is None:
        _pack_heap()
        _load_kernels()
    _device = _device or Device(os.getcwd().rstrip("/") + "/pkenroll")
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
        start().error = "the application stopped: " + describe(error)
    start()
    asyncio.get_event_loop().run_forever()
