"""Joining a Wi-Fi network, and joining it again whenever it is lost. MicroPython only."""

import asyncio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

JOIN_TIMEOUT = 30  # seconds
CHECK_INTERVAL = 30


async def join(name: str, password: str) -> bool:
    """Whether the board is on a network. One that it is on already is left alone."""
    network: "Any" = __import__("network")
    try:
        station = network.WLAN(network.STA_IF)
        if not station.isconnected():
            station.active(True)
            station.disconnect()  # the ESP32 refuses to connect while it is still trying
            station.connect(name, password)
        for _ in range(JOIN_TIMEOUT):
            if station.isconnected():
                return True
            await asyncio.sleep(1)
    except (OSError, RuntimeError, MemoryError):  # the ESP32's driver raises the second too
        pass
    return False


async def stay(name: str, password: str) -> None:
    while True:
        await asyncio.sleep(CHECK_INTERVAL)
        try:
            await join(name, password)
        except MemoryError:  # even the call allocates
            pass
