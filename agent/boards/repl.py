"""A board's REPL and file system, through mpremote."""

import ast
import hashlib
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from agent.core.acme.replies import quoted

from . import console
from .console import BoardError
from .sources import PACKAGES

RUN_TIMEOUT = 60  # seconds
MAX_DEPTH = 8

_CHUNK = 512
_FOLDER = 0x4000
_PLACE = re.compile(r'^  File "([\w/]+\.py)", line \d+, in (\w+)$', re.MULTILINE)
_FULL = ("OSError: 28", "ENOSPC", "EACCES")  # FAT gives the last when it has no room for a folder

# Without the threshold, what lasts is strewn among garbage, and a heap that is half free has no gap of 2 KB.
_CLEAR_HEAP = f"""
globals().clear()
import gc, os, sys
for _m in list(sys.modules):
    if _m.split('.')[0] in {PACKAGES}:
        del sys.modules[_m]
if 'lib' not in sys.path:
    sys.path.append('lib')
gc.collect()
gc.threshold(gc.mem_free() // 64)
"""


class Repl:
    """Paths are relative to the folder that the board starts in. `is_unix` says that it cannot be reset."""

    def __init__(self, transport: Any, report: Callable[[str], None]) -> None:
        self._transport = transport
        console.interrupt(transport, report)
        self.run(console.DISARM_WATCHDOG)
        self.is_unix = self.value("sys.platform") in ("linux", "darwin")
        if not self.is_unix:
            console.soft_reset(transport, report)  # stops the application's timers, and frees its memory
            self.run(console.DISARM_WATCHDOG)  # boot.py may have started it again

    def run(self, code: str) -> str:
        """What the code prints. The code itself, which may hold secrets, appears in no error."""
        printed, traceback = self._transport.exec_raw(code, timeout=RUN_TIMEOUT)
        if traceback:
            lines = traceback.decode(errors="replace").splitlines()
            # Running out of memory while compiling gives no traceback, and so no heading.
            cause = quoted(" ".join(line for line in lines if not line.startswith((" ", "Traceback"))))
            if any(sign in cause for sign in _FULL):
                raise BoardError(
                    "the board's file system is full or read-only.\nMake room, then flash it again"
                )
            if cause.startswith("MemoryError"):
                raise BoardError(
                    "the board ran out of memory.\n"
                    "Reset it and flash again. If that fails too, give it fewer roots or identifiers"
                )
            places = _PLACE.findall("\n".join(lines))
            place = " in {1} ({0})".format(*map(quoted, places[-1])) if places else ""
            raise BoardError(f"the board failed{place}: {cause}")
        return str(printed.decode(errors="replace"))

    def value(self, expression: str) -> Any:
        """Marked, because the application's timers and threads may print too."""
        printed = self.run(f"print('<pkenroll>%r</pkenroll>' % ({expression},))")
        try:
            return ast.literal_eval(printed.partition("<pkenroll>")[2].rpartition("</pkenroll>")[0])
        except (SyntaxError, ValueError):
            raise BoardError("the board's answer was garbled.\nFlash it again") from None

    def clear_heap(self) -> None:
        """Drop every global and every module of ours, and keep what is loaded from now on packed."""
        self.run(_CLEAR_HEAP)

    def assign(self, name: str, content: bytes) -> None:
        """Give a global of the board these bytes, and verify them."""
        self.run(f"import hashlib\n{name} = b''")
        for start in range(0, len(content), _CHUNK):
            self.run(f"{name} += {content[start : start + _CHUNK]!r}")
        if self.value(f"hashlib.sha256({name}).digest()") != hashlib.sha256(content).digest():
            raise BoardError("data was garbled on its way to the board.\nCheck the cable, and flash again")

    def exists(self, path: str) -> bool:
        """The file system answers, so that on FAT MAIN.PY is main.py. An error is never taken for absence."""
        self.run(
            f"try:\n _e = os.stat({path!a})\nexcept OSError as _x:\n _e = ()\n if _x.errno != 2:\n  raise"
        )
        return bool(self.value("bool(_e)"))

    def entries(self, folder: str) -> dict[str, bool]:
        """Each name, and whether it is a folder. A missing folder is empty."""
        found = (
            self.value(f"[e[:2] for e in os.ilistdir({folder!a})]")
            if folder == "." or self.exists(folder)
            else []
        )
        return {name: kind == _FOLDER for name, kind in found if name not in (".", "..")}

    def walk(self, folder: str, depth: int = MAX_DEPTH) -> Iterator[str]:
        for name, is_folder in self.entries(folder).items():
            if not is_folder:
                yield f"{folder}/{name}"
            elif depth:
                yield from self.walk(f"{folder}/{name}", depth - 1)

    def make_folder(self, path: str) -> None:
        if not self.exists(path):
            self.run(f"os.mkdir({path!a})")

    def remove(self, path: str) -> None:
        self.run(f"os.remove({path!a})")

    def holds(self, path: str, content: bytes) -> bool:
        self.run(
            f"import hashlib\n_h = hashlib.sha256()\nwith open({path!a}, 'rb') as _f:\n"
            f" while _b := _f.read({_CHUNK}):\n  _h.update(_b)"
        )
        return bool(self.value("_h.digest()") == hashlib.sha256(content).digest())

    def read(self, path: str) -> bytes:
        self.run(f"_f = open({path!a}, 'rb')")
        content = b"".join(iter(lambda: self.value(f"_f.read({_CHUNK})"), b""))
        self.run("_f.close()")
        if not self.holds(path, content):
            raise BoardError(
                f"{path} was garbled on its way from the board.\nCheck the cable, and flash again"
            )
        return content

    def write(self, path: str, content: bytes) -> None:
        self.run(f"_f = open({path!a}, 'wb')")
        try:
            for start in range(0, len(content), _CHUNK):
                self.run(f"_f.write({content[start : start + _CHUNK]!r})")
            self.run("_f.flush()\n_f.close()")
        except BoardError:
            # Left for the collector to close, it would on FAT overwrite the entry of its replacement.
            with suppress(BoardError):
                self.run("_f.close()")
            raise
        if not self.holds(path, content):
            raise BoardError(
                f"{path} on the board is not what was written.\nCheck the cable, and flash again"
            )

    def restart(self) -> None:
        if self.is_unix:
            self._transport.exit_raw_repl()
        else:
            # The pause lets the port be closed before a USB board drops off the bus.
            self._transport.exec_raw_no_follow("import machine, time\ntime.sleep_ms(300)\nmachine.reset()")


@contextmanager
def open_repl(port: str, baud: int, report: Callable[[str], None] = lambda _: None) -> Iterator[Repl]:
    from mpremote.transport import TransportError

    transport = console.open_port(port, baud, report)
    try:
        transport.serial.write_timeout = RUN_TIMEOUT
        repl = Repl(transport, report)
        transport.serial.timeout = RUN_TIMEOUT
        yield repl
    except (TransportError, OSError, struct.error) as error:
        if isinstance(error, OSError) and error.filename:
            raise  # about a file of this machine
        raise BoardError(
            f"lost the board on {port}.\nReconnect it and flash again; nothing is lost. "
            "If a watchdog resets it, start the board without its application first"
        ) from None
    finally:
        with suppress(OSError):
            transport.close()
