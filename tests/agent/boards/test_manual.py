import ast

from agent.device import Device
from tests.support.boards import provision_relayed, source
from tests.support.manual import code_blocks, run_page


def test_the_commands_of_the_boards_page_run_as_written(tmp_path, plug_in):
    board = plug_in()
    output = run_page("docs/boards.md", tmp_path, BOARD="unix", PORT=board.port)
    assert (output.count("Flashed unix"), output.count("Built")) == (3, 2)
    assert Device(str(board.folder / "pkenroll")).attests


def test_the_application_of_the_boards_page_runs_as_written(tmp_path, power_on):
    provision_relayed(tmp_path)
    (tmp_path / "machine.py").write_text(
        "class WDT:\n def __init__(self, timeout): pass\n def feed(self): pass"
    )
    *setup, last = map(ast.unparse, ast.parse(code_blocks("docs/boards.md", "python")[0]).body)
    application = "\n".join([*setup, "device._renewed()", last])
    power_on(tmp_path, source(), application).expect("a new chain of 0")
