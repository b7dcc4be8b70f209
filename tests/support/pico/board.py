"""Powering the emulated board, and reading what it did."""

import contextlib
import json
import os
import re
import struct
import subprocess
import textwrap
import threading
import tty
from pathlib import Path

import pytest
import serial

from agent.boards.repl import open_repl
from tests.support import CACHE, missing, program
from tests.support.boards import wait_until
from tests.support.cortex_m import compiled

CHIP_ID = "e66038b7134a2c2f"
PATIENCE = 600  # seconds, for a machine that is very busy

_HERE = Path(__file__).parent
_COMPONENT = CACHE / "pico"
_FAILED = re.compile("^(Traceback|pkenroll: )", re.MULTILINE)
_RESET = 10  # the emulator's exit status
_FLASH_BASE, _FLASH_SIZE = 0x10000000, 2 << 20


def _stock_image():
    if not (_COMPONENT / "version").exists():
        missing("the emulated Pico W (make components)")
    image, blocks = bytearray(b"\xff" * _FLASH_SIZE), (_COMPONENT / "pico-w.uf2").read_bytes()
    for start in range(0, len(blocks), 512):
        address, size = struct.unpack_from("<II", blocks, start + 12)
        image[address - _FLASH_BASE : address - _FLASH_BASE + size] = blocks[start + 32 : start + 32 + size]
    return bytes(image)


def _terminal(link):
    """The master of a new pseudo-terminal, whose other end `link` then names."""
    master, slave = os.openpty()
    tty.setraw(slave)
    link.unlink(missing_ok=True)
    link.symlink_to(os.ttyname(slave))
    os.close(slave)
    os.set_blocking(master, False)
    return master


class Pico:
    """A board that is off, with `image` in its flash, or else only the firmware.

    `usb` is its console, which vanishes at each reset as a real one does. `uart` is UART1, and stays.
    """

    def __init__(self, folder, image=None):
        self.usb, self.uart, self._flash = folder / "usb", folder / "uart", folder / "flash.bin"
        self.boots = 0
        self._folder, self._lock, self._process, self._options = folder, threading.Lock(), None, {}
        self._flash.write_bytes(image or _stock_image())
        self._wire = _terminal(self.uart)

    def on(self, image=None, **options):
        """Power it up, or cycle its power. The options last until the next time, through resets.

        cut_at_write   the power fails half way through this erase or page write, counted from 1
        stuck_random   the value of the random bit
        typing         keys that are typed again and again, from the first moment until `typing_ms`
        listening      false lets DTR follow the port, so that the board is mute while nobody has it open
        pace           real seconds for each second that the board idles
        """
        self.off()
        if image:
            self._flash.write_bytes(image)
        with self._lock:
            self._options = {"listening": True} | options
            self._boot()
        return self

    def off(self):
        with self._lock:
            process, self._process = self._process, None
            self.usb.unlink(missing_ok=True)
            if process:
                process.kill()
                process.wait()

    def close(self):
        self.off()
        self.uart.unlink()
        os.close(self._wire)

    @property
    def is_on(self):
        with self._lock:
            return self._process is not None

    def snapshot(self):
        """Switch it off, and return its flash."""
        self.off()
        return self._flash.read_bytes()

    def write(self, files):
        """Put files on it through its REPL, text dedented, and leave it off."""
        self.on()
        with open_repl(str(self.usb), 115200) as repl:
            for path, content in files.items():
                if "/" in path:
                    repl.make_folder(path.rpartition("/")[0])
                repl.write(path, content if isinstance(content, bytes) else textwrap.dedent(content).encode())
        self.off()

    @staticmethod
    def network():
        """The files that give it TCP to this machine, for `write`."""
        return {"lib/socket.mpy": compiled(_HERE / "board_socket.py")}

    def type(self, text):
        """At its console."""
        with serial.Serial(str(self.usb)) as console:
            console.write(text.encode())
            console.flush()
            wait_until(
                lambda: "".join(e["data"] for e in self.trace("usb>")).endswith(text), seconds=PATIENCE
            )

    def trace(self, *kinds):
        """The events of these kinds since it last started. emulator/chip.mjs says what each one holds."""
        lines = self._trace_file().read_text().split("\n")[:-1]
        return [event for event in map(json.loads, lines) if not kinds or event["kind"] in kinds]

    def printed(self):
        """What it has written to its console since it last started, without the link's frames."""
        lines = "".join(event["data"] for event in self.trace("usb<")).replace("\r", "").split("\n")
        return "\n".join(line for line in lines if not line.startswith("#<"))

    def expect(self, text, count=1):
        """Wait for the `count`th `text`, and return the rest of that line. No error may come first."""

        def rests():
            is_on, printed = self.is_on, self.printed()
            found = [rest for rest in printed.split(text)[1:] if "\n" in rest][count - 1 :]
            assert found or (is_on and not _FAILED.search(printed)), (printed, self.trace("end"))
            return found

        return wait_until(rests, self.printed, PATIENCE, pause=0.2)[0].partition("\n")[0].strip()

    def stack(self):
        """The most bytes of C stack that it has used since it last started."""
        return self.trace()[-1]["stack"]

    def _trace_file(self):
        return self._folder / f"boot-{self.boots}.jsonl"

    def _boot(self):
        trace = os.open(self._folder / f"boot-{self.boots + 1}.jsonl", os.O_WRONLY | os.O_CREAT)
        self.boots += 1
        descriptors = {"usb": _terminal(self.usb), "uart": self._wire, "trace": trace}
        options = {"component": str(_COMPONENT), "flash": str(self._flash), "chip_id": CHIP_ID}
        self._process = subprocess.Popen(
            [program("node"), _HERE / "emulator/main.mjs", json.dumps(options | descriptors | self._options)],
            pass_fds=list(descriptors.values()),
            stdin=subprocess.DEVNULL,
        )
        os.close(descriptors["usb"])
        os.close(trace)
        threading.Thread(target=self._watch, args=[self._process], daemon=True).start()

    def _watch(self, process):
        status = process.wait()
        with self._lock:
            if process is self._process:
                self.usb.unlink(missing_ok=True)  # its number may go to somebody else's terminal
                self._process = None
                if status == _RESET:
                    self._boot()


@pytest.fixture
def picos(tmp_path_factory):
    """A function from an image, or nothing, to a Pico that lasts until the test ends."""
    with contextlib.ExitStack() as stack:
        yield lambda image=None: stack.enter_context(
            contextlib.closing(Pico(tmp_path_factory.mktemp("pico"), image))
        )
