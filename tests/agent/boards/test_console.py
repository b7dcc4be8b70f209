"""Reaching the REPL. tests/interop/test_pico_flashing.py has a real watchdog and a real boot.py."""

import os
import signal
import threading

import pytest

from agent.boards import console
from agent.boards.repl import open_repl
from agent.core.errors import ConfigError
from tests.support.boards import wait_until


def test_a_port_that_appears_late_is_waited_for(plug_in, tmp_path):
    board, port, notes = plug_in(), tmp_path / "ttyACM0", []

    def report(note):
        notes.append(note)
        threading.Timer(0.3, os.symlink, [board.port, port]).start()

    with open_repl(str(port), 115200, report) as repl:
        assert repl.value("6 * 7") == 42
    assert notes[0] == f"waiting for {port} to appear"


def test_a_port_that_never_appears_is_given_up(monkeypatch, tmp_path):
    monkeypatch.setattr(console, "PORT_WAIT", 0.1)
    with (
        pytest.raises(ConfigError, match="that the board has started"),
        open_repl(str(tmp_path / "no"), 9600),
    ):
        pass


def test_an_esp32s_watchdog_is_lengthened_before_and_after_its_soft_reset(plug_in):
    board = plug_in(platform="esp32")
    with open_repl(board.port, 115200):
        assert board.said.count(b"[watchdog: 3600000 ms]") == 2


def test_an_error_on_the_board_names_its_function(plug_in):
    board = plug_in()
    (board.folder / "driver.py").write_text("def calibrate():\n    return {}['gain']")
    message = r"the board failed in calibrate \(driver.py\): KeyError: gain"
    with open_repl(board.port, 115200) as repl, pytest.raises(console.BoardError, match=message):
        repl.run("import driver\ndriver.calibrate()")


def test_a_board_that_answers_two_attempts_at_once_is_reached(monkeypatch, plug_in):
    def wake():
        wait_until(lambda: board.heard.count(b"\1") >= 2)
        board.process.send_signal(signal.SIGCONT)

    monkeypatch.setattr(console, "ENTER_TIMEOUT", 1)
    monkeypatch.setattr(console, "ENTER_ATTEMPTS", 100)
    board = plug_in()
    board.process.send_signal(signal.SIGSTOP)
    threading.Thread(target=wake, daemon=True).start()
    with open_repl(board.port, 115200) as repl:
        assert repl.value("6 * 7") == 42
