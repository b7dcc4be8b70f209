import pytest

import board_configs
from hsm.errors import BadInput

CUSTOM = 'description = "Sensor, rev. B"\narchitecture = "armv7emsp"\nbaud = 57600\ndtr = false\n'


def test_the_shipped_boards_have_their_chips_architectures():
    found = {name: board_configs.load(name).architecture for name in board_configs.names()}
    picos = dict.fromkeys(("pico", "pico-w", "pico-2", "pico-2-w"), "armv6m")
    assert found == {
        **picos,
        "esp32": "xtensawin",
        "esp32-s3": "xtensawin",
        "esp32-c3": "rv32imc",
        "unix": "x64",
    }


@pytest.mark.parametrize("spelling", ["Pico 2 W", "PICO2_W", " pico2w "])
def test_a_name_may_be_spelt_as_on_the_box(spelling):
    assert board_configs.load(spelling).name == "pico-2-w"


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(BadInput, match="Did you mean esp32-s3"):
        board_configs.load("esp-32s33")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_file_is_read_as_windows_saves_it(tmp_path, encoding):
    path = tmp_path / "sensor.toml"
    path.write_bytes(CUSTOM.replace("baud", "Baud").replace("\n", " \r\n").encode(encoding))
    board = board_configs.load(str(path))
    assert (board.name, board.architecture, board.baud) == ("sensor", "armv7emsp", 57600)
    assert (board.dtr, board.rts, board.network, board.firmware) == (False, True, "none", (1, 23))


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("bufer = 128", "bufer is not a setting.\nDid you mean buffer"),
        ("buffer = 16", "buffer must be from 64"),
        ('rts = "no"', "rts must be true or false"),
        ('firmware = "1.22"', "firmware must be 1.23 or later"),
        ('firmware = "latest"', "firmware must be a MicroPython version"),
        ("firmware = 1.30", "firmware must be text"),
        ('network = "wlan"', "network cannot be 'wlan'"),
    ],
)
def test_a_mistake_names_the_file_and_the_setting(tmp_path, line, complaint):
    path = tmp_path / "sensor.toml"
    path.write_text(CUSTOM + line)
    with pytest.raises(BadInput) as caught:
        board_configs.load(path)
    assert str(caught.value).startswith(f"{path}: {complaint}")
