"""MicroPython's unix port as a board: running a bundle, and a REPL on a serial port for flashing."""

import contextlib
import functools
import os
import pty
import select
import subprocess
import tempfile
import textwrap
import threading
import time
import tty
from pathlib import Path
from unittest import mock

import pytest

import board_configs
from agent.boards import Features, launchers, relayed_settings, standalone_settings
from agent.boards.bundle import build_parts
from agent.core.encoding import b64url_decode
from agent.device.provisioning import provision
from agent.gateway.fleet import credential
from hsm.userfiles.pem import read_certificates

from . import ROOT, attestation, cortex_m, program

CHIP_ID = "00e6614c311b4a29"

# What the unix port's `machine` lacks.
MACHINE = f"""\
import os
def unique_id():
    return bytes.fromhex("{CHIP_ID}")
def Pin(number):
    return number
mem32 = dict()
def WDT(timeout):
    print("[watchdog: %d ms]" % timeout)
def UART(number, baudrate, tx=0, rx=1, rxbuf=None):
    if number == 0 and rxbuf:
        raise ValueError("UART buffer size is fixed")
    if tx % 4:
        raise ValueError("bad TX pin")
def reset():
    print("[hard reset]")
    os.system("kill -9 $PPID")
"""

_scratch = tempfile.TemporaryDirectory(prefix="bundles-")

_build_parts_once = functools.cache(build_parts)


def command_here(*arguments, status=0):
    """As `pkenroll`, but in this process, which compiles each bundle for flashing only once."""
    with mock.patch("agent.boards.flash.build_parts", _build_parts_once):
        return attestation.command_here(*arguments, status=status)


@functools.cache
def bundle(key_type="ml-kem-768", link="serial", attest=False, more=()):
    """The folder of a build for the unix port."""
    out = Path(tempfile.mkdtemp(dir=_scratch.name))
    board = board_configs.load("unix")
    _build_parts_once(board, Features(key_type, link, attest, frozenset(more)).parts(board)).write(out)
    return out


@functools.cache
def source():
    """In place of a bundle: the source itself, in which a test can reach private names."""
    out = Path(tempfile.mkdtemp(dir=_scratch.name))
    (out / "lib").symlink_to(ROOT)
    (out / "main.py").write_bytes(launchers.main(locked=False))
    return out


def micropython(built, *arguments, heap="2M"):
    """The command that runs with a bundle, and with the working folder's own modules first."""
    return [
        "env",
        f"MICROPYPATH=:.frozen:{built / 'lib'}",
        program("micropython"),
        "-X",
        f"heapsize={heap}",
        *arguments,
    ]


def run_script(folder, built, script, data=None, heap="2M"):
    """The values that the script reports; see cortex_m for `data` and `report`."""
    (folder / "script.py").write_text(cortex_m.with_data(script, data))
    return cortex_m.reported(micropython(built, "script.py", heap=heap), folder)


def wait_until(condition, explain=str, seconds=120, pause=0.03):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, explain()
        time.sleep(pause)
    return value


class Running:
    """A process whose console is a pty, from which everything is kept in `output`."""

    def __init__(self, command, folder):
        self._console, theirs = pty.openpty()
        tty.setraw(theirs)
        self.process = subprocess.Popen(command, cwd=folder, stdin=theirs, stdout=theirs, stderr=theirs)
        os.close(theirs)
        self.output = ""
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with contextlib.suppress(OSError):
            while data := os.read(self._console, 4096):
                self.output += data.decode(errors="replace")

    def type(self, data):
        os.write(self._console, data)

    def expect(self, text, count=1):
        def seen():
            ended = not self._reader.is_alive()
            assert self.output.count(text) >= count or not ended, self.output
            return self.output.count(text) >= count

        wait_until(seen, lambda: self.output)

    def wait(self):
        self.process.wait(120)
        self._reader.join()
        return self.output

    def stop(self):
        self.process.kill()
        self.wait()
        os.close(self._console)


@pytest.fixture
def power_on():
    """Starts a folder with a bundle's main.py, or with `arguments`. `application` is its user_main.py."""
    with contextlib.ExitStack() as stack:

        def start(folder, built, application=None, heap="2M", arguments=None):
            if application is not None:
                (folder / "user_main.py").write_text(textwrap.dedent(application))
            running = Running(micropython(built, *(arguments or [built / "main.py"]), heap=heap), folder)
            stack.callback(running.stop)
            return running

        yield start


class ReplBoard:
    """A real MicroPython REPL behind the serial port `port`, with `folder` as its flash.

    It is unplugged once `cut_at` is sent to it, and comes back on another port. With `platform` it claims to
    be that port, and a soft reset, which ends the unix port, starts it again in the raw REPL as firmware
    does. `noise` is some bytes, and what the line turns them into.
    """

    def __init__(self, folder, platform=None, heap="256K"):
        self.folder, self.cut_at, self._heap = folder, None, heap
        self.noise = (b"sys.platform", repr(platform).encode().ljust(12)) if platform else (b"", b"")
        self.heard = self.said = b""
        (folder / "lib").mkdir(parents=True)
        (folder / "lib" / "machine.py").write_text(MACHINE)
        self._console, self._terminal = pty.openpty()
        self._connect()
        self._stopping = False
        self._boot()
        self._thread = threading.Thread(target=self._bridge, daemon=True)
        self._thread.start()

    def _connect(self):
        self._cable, self._plug = pty.openpty()
        tty.setraw(self._plug)
        self.port = os.ttyname(self._plug)

    def _boot(self):
        tty.setraw(self._terminal)
        ends = dict.fromkeys(("stdin", "stdout", "stderr"), self._terminal)
        command = [
            "env",
            "MICROPYPATH=:.frozen:./lib",
            program("micropython"),
            "-X",
            f"heapsize={self._heap}",
        ]
        self.process = subprocess.Popen(command, cwd=self.folder, **ends)
        banner = b""
        while not banner.endswith(b">>> "):
            banner += os.read(self._console, 1)
        return banner

    def _bridge(self):
        while not self._stopping:
            ready = select.select([self._cable, self._console], [], [], 0.05)[0]
            if self._console in ready:
                data = os.read(self._console, 4096)
                self.said += data
                os.write(self._cable, data)
            elif self.process.poll() is not None:
                self._restart()
            elif ready:
                self._on_event(os.read(self._cable, 4096))

    def type(self, line):
        """Run a line at the friendly REPL."""
        start = len(self.said)
        os.write(self._console, f"\2{line}; print('do' + 'ne')\r".encode())
        wait_until(lambda: b"done" in self.said[start:] or b"Error" in self.said[start:])
        return self.said[start:].decode()

    def _on_event(self, data):
        self.heard += data
        if self.cut_at and self.cut_at in self.heard:
            self.cut_at = None
            self.process.kill()
            self.process.wait()
            self._boot()
            unplugged = (self._cable, self._plug)
            self._connect()
            for descriptor in unplugged:
                os.close(descriptor)
            return
        os.write(self._console, data.replace(*self.noise))

    def _restart(self):
        was_soft = self.process.returncode >= 0
        banner = self._boot()
        os.write(self._cable, b"MPY: soft reboot\r\n" if was_soft else banner)
        if was_soft:
            os.write(self._console, b"\1")

    def close(self):
        self._stopping = True
        self._thread.join()
        self.process.kill()
        self.process.wait()
        for descriptor in (self._cable, self._plug, self._console, self._terminal):
            os.close(descriptor)


@pytest.fixture
def plug_in(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(
            contextlib.closing(ReplBoard(tmp_path_factory.mktemp("flash"), **options))
        )


def provision_relayed(folder, key_type="ml-kem-768"):
    """Makes `folder` the flash of a board on a serial line, and returns its state folder."""
    state = str(folder / "pkenroll")
    identifiers = ["dns:board.example"]
    provision(state, relayed_settings(identifiers, key_type, *credential(bytes(32), "board", identifiers)))
    return state


def provision_standalone(
    folder, ca, key_type="ml-kem-768", name="board.plant.example", roots=None, **options
):
    """The same for a standalone board, which our CA invites unless `options` has an invitation."""
    state = str(folder / "pkenroll")
    provision(state, standalone_for(ca, key_type, name, roots, **options))
    return state


def standalone_for(ca, key_type="ml-kem-768", name="board.plant.example", roots=None, url=None, **options):
    if "invitation" not in options:
        invitation = ca.invite("dns:*.plant.example")
        options["invitation"] = (invitation.kid, b64url_decode(invitation.key))
    roots = read_certificates(roots or ca.root)
    return standalone_settings(
        [name if ":" in name else f"dns:{name}"], key_type, url or ca.url, roots, **options
    )
