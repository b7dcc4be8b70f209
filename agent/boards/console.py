"""Getting from whatever a board is doing to its raw REPL."""

import io
import os
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from typing import Any

from agent.core.errors import ConfigError, EnrollError

# All times are in seconds.
PORT_WAIT = 10  # a Pico has no USB port until its boot.py has ended
ENTER_ATTEMPTS = 8  # opening the port may reset the board, and a long computation does not heed Ctrl-C
ENTER_TIMEOUT = 4
BOOT_TIMEOUT = 60

_PROMPT = b"raw REPL; CTRL-B to exit\r\n"
_SOFT_RESET = b"\x04"

# A watchdog outlasts a soft reset, and MicroPython has no call that stops one. On an RP2040 or RP2350 this
# clears ENABLE in the watchdog's CTRL, through the register's bit-clearing alias. An ESP32's takes any time.
# The hard reset that ends a flash undoes both.
DISARM_WATCHDOG = """
import gc, machine, os, sys
if sys.platform == 'rp2':
    machine.mem32[0x400db000 if 'RP2350' in sys.implementation._machine else 0x4005b000] = 1 << 30
elif sys.platform == 'esp32':
    machine.WDT(timeout=3600000)
"""


class BoardError(EnrollError):
    """The board did not answer, or did not do as it was told."""


def open_port(port: str, baud: int, report: Callable[[str], None]) -> Any:
    """mpremote's transport."""
    from mpremote.transport import TransportError
    from mpremote.transport_serial import SerialTransport

    deadline = time.monotonic() + PORT_WAIT
    is_absent = os.path.isabs(port) and not os.path.exists(port)
    if is_absent:
        report(f"waiting for {port} to appear")
    while True:
        # mpremote prints when it waits, and a port that has just appeared may not have its permissions yet.
        with suppress(TransportError, ValueError):
            return SerialTransport(port, baud, timeout=ENTER_TIMEOUT)
        if not is_absent or time.monotonic() > deadline:
            raise ConfigError(
                f"cannot open {port}.\n"
                "Check its name, its permissions, that the board has started, and that no gateway has it open"
            )
        time.sleep(0.2)


def interrupt(transport: Any, report: Callable[[str], None]) -> None:
    """Stop what runs, and enter the raw REPL."""
    from mpremote.transport import TransportError

    for attempt in range(ENTER_ATTEMPTS):
        if attempt == 1:
            report("waiting for the board to answer")
        with suppress(TransportError), redirect_stdout(io.StringIO()):
            transport.enter_raw_repl(False, timeout_overall=ENTER_TIMEOUT)
            if _catch_up(transport, attempt):
                return
    raise BoardError(
        f"no MicroPython REPL answers on {transport.device_name}.\n"
        "Check the port and the firmware, and that the application lets Ctrl-C through. "
        "A board with a locked console must be erased first"
    )


def _catch_up(transport: Any, attempt: int) -> bool:
    """A board that was busy answers every attempt at once. mpremote would take a spare prompt for a reply."""
    transport.serial.write(b"print('attempt', %d, end='')\x04" % attempt)
    answer = b"attempt %d\x04\x04" % attempt
    return bool(transport.read_until(1, answer, timeout_overall=ENTER_TIMEOUT).endswith(answer))


def soft_reset(transport: Any, report: Callable[[str], None]) -> None:
    """From the raw REPL and back to it. boot.py runs in between, and may mount the file system."""
    transport.serial.write(_SOFT_RESET)
    heard = _listen(transport, b"", ENTER_TIMEOUT)
    if _PROMPT not in heard:
        report("waiting for the board's boot.py to end")
        if _PROMPT not in _listen(transport, heard, BOOT_TIMEOUT):
            report("interrupting boot.py, which has not ended")
            interrupt(transport, report)


def _listen(transport: Any, heard: bytes, seconds: float) -> bytes:
    """The last of what the board says, until its prompt or for so long."""
    deadline = time.monotonic() + seconds
    while _PROMPT not in heard and time.monotonic() < deadline:
        heard = heard[-len(_PROMPT) :] + transport.read_until(1, b"\n", timeout_overall=ENTER_TIMEOUT)
    return heard
