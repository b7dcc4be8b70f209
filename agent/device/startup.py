"""Starting the device beside the user's application. MicroPython only."""

import asyncio
import gc
import os
import sys

from agent.core.errors import describe
from firmware_shims.flash import Record

from .device import Device
from .store import read_map

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

APPLICATION = "user_main.py"

_device: "Device | None" = None
_queue: object = None


def _lasting_modules(settings: "dict[str, Any]") -> "list[str]":
    """What renewing would otherwise import on use. Each comes after what it imports, to spare the C stack."""
    link = settings.get("link")
    names = [
        "firmware_shims.p256",
        "firmware_shims.mlkem",
        "agent.core.holder.csr",
        "agent.core.holder.packed",
    ]
    if not link:
        return names + ["agent.core.acme.flow", "agent.device.https", "agent.device.standalone"]
    names += ["agent.core.link.verbs", "agent.core.link.responder", "agent.device.relay"]
    return names + ["agent.device.dial" if "host" in link else "firmware_shims.ports"]


def _start_radio() -> None:
    """An ESP32's heap grows into free memory and never gives it back, so Wi-Fi must take its share first."""
    try:
        __import__("network").WLAN(0).active(True)
    except (OSError, RuntimeError):  # joining tries again, and reports it
        pass


def _load() -> Device:
    """Load all that stays for good, now: later the heap may have no gap for it, and the C stack no room."""
    folder = os.getcwd().rstrip("/") + "/pkenroll"
    settings = read_map(Record(folder + "/settings"))
    platform: str = sys.platform
    if platform == "esp32" and settings.get("wifi"):
        _start_radio()
    names = _lasting_modules(settings)
    del settings
    for name in names:
        gc.collect()  # or what lasts is strewn among garbage, and no large gap stays
        try:
            __import__(name)
        except (ImportError, MemoryError):  # a bundle lacks what it does not need, and use tries again
            pass
    gc.collect()
    return Device(folder)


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
        start().error = "the application stopped: " + describe(error)
    start()
    asyncio.get_event_loop().run_forever()
