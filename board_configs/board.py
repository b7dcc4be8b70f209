"""Reading and checking a board file."""

import re
from dataclasses import dataclass, fields
from pathlib import Path

from hsm.errors import BadInput
from hsm.userfiles.settings import Table, suggestion

# mpy-cross's name: the number that firmware reports in sys.implementation._mpy
ARCHITECTURES = {
    "x64": 2,
    "armv6m": 4,
    "armv7m": 5,
    "armv7em": 6,
    "armv7emsp": 7,
    "armv7emdp": 8,
    "xtensawin": 10,
    "rv32imc": 11,
}
OLDEST_FIRMWARE = "1.23"  # the first to load .mpy 6.3

_FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Board:
    name: str
    description: str
    architecture: str
    firmware: tuple[int, ...]  # the oldest MicroPython that loads the bundle
    network: str  # "none", "wifi", or "other" for one that the application or the system brings up
    baud: int
    dtr: bool
    rts: bool
    buffer: int  # bytes that the console holds unread
    tls_reserve: int  # bytes of heap kept in one piece for TLS, where TLS allocates from the heap
    bootloader_on_console: bool  # whoever has the console can start the chip's bootloader


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def load(board: str | Path) -> Board:
    """A shipped board by its name, in any letter case and with or without hyphens, or a board file."""
    text = str(board).strip()
    for name in names():
        if isinstance(board, str) and _plain(name) == _plain(text):
            return _read(_FOLDER / f"{name}.toml")
    path = Path(text).expanduser()
    if path.name == text and not path.suffix and not path.is_file():
        raise BadInput(f"{text!r} is neither a board nor a board file.\n{suggestion(text.lower(), names())}")
    return _read(path)


def _version(text: str) -> tuple[int, ...]:
    return tuple(int(number) for number in text.split("."))


def _read(path: Path) -> Board:
    table = Table.read(path, [field.name for field in fields(Board) if field.name != "name"])
    firmware = table.text("firmware", OLDEST_FIRMWARE).lower().removeprefix("v")
    if not re.fullmatch(r"[0-9]{1,3}(\.[0-9]{1,3}){1,2}", firmware):
        raise table.error("firmware", f'must be a MicroPython version, such as "{OLDEST_FIRMWARE}"')
    if _version(firmware) < _version(OLDEST_FIRMWARE):
        raise table.error("firmware", f"must be {OLDEST_FIRMWARE} or later")
    return Board(
        name=path.stem,
        description=table.text("description", path.stem),
        architecture=table.choice("architecture", ARCHITECTURES),
        firmware=_version(firmware),
        network=table.choice("network", ("none", "wifi", "other"), "none"),
        baud=table.integer("baud", 115200, 1200, 12_000_000),
        dtr=table.flag("dtr", True),
        rts=table.flag("rts", True),
        buffer=table.integer("buffer", 256, 64, 4096),
        tls_reserve=table.integer("tls_reserve", 0, 0, 1 << 20),
        bootloader_on_console=table.flag("bootloader_on_console", False),
    )
