"""Start-up and the console lock. `micropython -i` plays the firmware: its REPL opens when main.py ends."""

import signal

import pytest

from agent.boards import launchers
from tests.support.boards import MACHINE, bundle, provision_relayed, run_script

PROMPT = ">>> "
RESET = "[hard reset]"
FIRMWARE = "execfile('boot.py'); execfile('main.py')"
# A task that outlives the application, and shows that the device's own task is running.
WATCH = """
import asyncio
from agent.device import start
async def watch():
    await asyncio.sleep(0.05)
    print("error:", start().error, "waiting for:", len(asyncio.core._io_queue.map))
asyncio.create_task(watch())
"""


@pytest.fixture
def boot(tmp_path, power_on):
    provision_relayed(tmp_path)
    (tmp_path / "machine.py").write_text(MACHINE)

    def start(application, locked, user_boot=None, starts_radio=False):
        (tmp_path / "main.py").write_bytes(launchers.main(locked, starts_radio))
        (tmp_path / "boot.py").write_bytes(launchers.LOCKED_BOOT if locked else b"")
        if user_boot:
            (tmp_path / "user_boot.py").write_text(user_boot)
        (tmp_path / "firmware.py").write_text(
            f"try:\n {FIRMWARE}\nexcept BaseException as error:\n print('uncaught', repr(error))"
        )
        return power_on(tmp_path, bundle(), application, "256K", ["-i", "firmware.py"])

    return start


@pytest.mark.parametrize("locked", [False, True])
@pytest.mark.parametrize(
    ("ending", "error"),
    [
        ("", "None"),
        ("raise ValueError('a secret')", "the application stopped: ValueError in <module>"),
        ("raise OSError('a secret')", "the application stopped: OSError in <module>"),
        (
            "bytes(1 << 20)",
            "the application stopped: MemoryError in <module>: "
            "memory allocation failed, allocating 1048577 bytes",
        ),
    ],
)
def test_the_device_goes_on_when_the_application_ends_or_fails(boot, locked, ending, error):
    board = boot(WATCH + ending, locked)
    board.expect(f"error: {error} waiting for: 1")
    assert PROMPT not in board.output


def test_the_kernel_is_loaded_before_the_application_can_break_up_the_heap(boot):
    boot("import sys; print('loaded:', 'firmware_shims.mlkem' in sys.modules)", False).expect("loaded: True")


@pytest.mark.parametrize(("own", "heap"), [(-1, "1M"), (8192, "1M"), (8192, "160K"), (-1, "160K")])
def test_start_leaves_the_collector_as_it_was(tmp_path, own, heap):
    provision_relayed(tmp_path)
    script = "import gc, agent.device\ngc.threshold(data)\nagent.device.start()\nreport(gc.threshold())"
    assert run_script(tmp_path, bundle(), script, own, heap) == [own]


@pytest.mark.parametrize("locked", [False, True])
@pytest.mark.parametrize("failure", ["", "raise OSError"])
def test_an_esp32_starts_its_wifi_before_the_code_takes_the_memory(boot, tmp_path, locked, failure):
    (tmp_path / "network.py").write_text(
        "import sys\nclass WLAN:\n def __init__(self, _): pass\n"
        f" def active(self, on): print('radio:', on, 'agent' in sys.modules); {failure}"
    )
    board = boot(WATCH, locked, starts_radio=True)
    board.expect("radio: True False")
    board.expect("waiting for: 1")


def test_the_device_outlives_the_applications_new_event_loop(boot):
    boot("import asyncio; asyncio.new_event_loop()" + WATCH, False).expect("waiting for: 1")


def test_the_application_runs_as_main_py_would_even_if_the_device_cannot_start(boot, tmp_path):
    for path in tmp_path.glob("pkenroll/settings*/data"):
        path.unlink()
    board = boot("print(__name__, 'sees', pin)", True, user_boot="pin = 25")
    board.expect("__main__ sees 25")
    board.expect(RESET)
    assert "has no settings" in board.output


def test_without_the_lock_ctrl_c_opens_the_repl(boot):
    board = boot(WATCH, False)
    board.expect("waiting for")
    board.process.send_signal(signal.SIGINT)
    board.expect(PROMPT)


def test_with_the_lock_ctrl_c_raises_nothing(boot):
    """The unix port turns Ctrl-C off by giving the signal back to the system, which ends the process."""
    board = boot(WATCH, True)
    board.expect("waiting for")
    board.process.send_signal(signal.SIGINT)
    assert PROMPT not in board.wait()
    assert board.process.returncode == -signal.SIGINT


@pytest.mark.parametrize(
    "application",
    [
        "raise KeyboardInterrupt",
        "import sys; sys.exit()",
        "import asyncio\nasync def stop(): asyncio.get_event_loop().stop()\nasyncio.create_task(stop())",
        "import micropython; micropython.heap_lock(); [1]",
    ],
)
def test_with_the_lock_whatever_would_open_the_repl_resets_the_board(boot, tmp_path, application):
    (tmp_path / "machine.py").write_text(
        "import micropython\n" + MACHINE.replace("    print", "    micropython.heap_unlock()\n    print")
    )
    board = boot(application, True, user_boot="raise OSError")
    board.expect(RESET)
    output = board.wait()
    assert PROMPT not in output
    assert "uncaught" not in output


def test_with_the_lock_damaged_code_resets_the_board(boot, tmp_path):
    (tmp_path / "agent.mpy").write_bytes(b"M\6")
    board = boot("", True)
    board.expect(RESET)
    assert PROMPT not in board.wait()
