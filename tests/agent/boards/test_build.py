import ast
import json
import subprocess
from pathlib import Path

import pytest

import board_configs
from agent.boards import Features, build, sources
from agent.boards.bundle import PARTS, modules
from agent.core.errors import ConfigError
from tests.support import pkenroll, program

# In the third byte of a .mpy file with native code (py/persistentcode.h).
NATIVE = {"x64": 2, "armv6m": 4, "xtensawin": 10, "rv32imc": 11}
BUILT_IN = {"asyncio", "binascii", "gc", "hashlib", "json", "os", "select", "struct", "sys", "time"}


@pytest.mark.parametrize("name", board_configs.names())
def test_every_boards_fullest_bundle_compiles_for_its_architecture(name):
    board = board_configs.load(name)
    bundle = build(board, Features("ml-kem-768", more=frozenset(PARTS)))
    assert {content[:2] for content in bundle.files.values()} == {b"M\x06"}
    assert {content[2] for content in bundle.files.values()} == {0, NATIVE[board.architecture] << 2 | 3}


def test_the_armv6m_bundle_for_relayed_ml_kem_is_at_most_64_kb_with_attestation_and_the_cipher():
    assert build(board_configs.load("pico"), Features("ml-kem-768", attest=True)).size <= 64_000


@pytest.mark.parametrize(
    ("features", "absent"),
    [
        (Features("ml-kem-512"), (b"p256/", b"newOrder", b"hung up", b"keyBinding")),
        (Features("p256", "tcp"), (b"mlkem/", b"keccak", b"UART", b"newOrder")),
        (Features("p256", "https"), (b"mlkem/", b"unknown request", b"acme-challenge")),
    ],
)
def test_a_bundle_holds_only_what_its_role_and_key_type_need(features, absent):
    board = board_configs.load("pico-w")
    content = b"".join(build(board, features).files.values())
    assert [word for word in (*absent, b"viper.py", b"TYPE_CHECKING") if word in content] == []
    fullest = build(board_configs.load("esp32"), Features(more=frozenset(PARTS))).files.values()
    assert all(word in b"".join(fullest) for word in absent)


def test_bundled_code_loads_nothing_that_stock_firmware_lacks():
    imported = set()
    for text in sources.gather(modules(board_configs.load("esp32"), frozenset(PARTS))).values():
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    assert imported - set(sources.PACKAGES) <= BUILT_IN


def test_mip_installs_a_build_from_its_package_json(tmp_path, plug_in):
    built = json.loads(pkenroll("board", "build", "unix", "--out", tmp_path / "out", "--json").stdout)
    board = plug_in()
    command = [program("mpremote"), "connect", board.port, "resume", "mip", "--target", "lib", "install"]
    command += [tmp_path / "out" / "package.json", "+", "exec", "import agent.device as d; print(d.start)"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert "<function" in result.stdout, result.stdout + result.stderr
    installed = {p.relative_to(board.folder / "lib").as_posix(): p for p in board.folder.rglob("*.mpy")}
    assert {name: path.stat().st_size for name, path in installed.items()} == built["files"]


def test_the_manifest_freezes_modules_that_know_their_own_names(tmp_path):
    build(board_configs.load("pico"), Features()).write(tmp_path)
    folders = []
    exec((tmp_path / "manifest.py").read_text(), {"freeze_mpy": folders.append})
    files = list((tmp_path / folders[0]).rglob("*.mpy"))
    assert len(files) > 5
    for path in files:
        assert path.relative_to(tmp_path / "lib").with_suffix(".py").as_posix().encode() in path.read_bytes()


def test_a_build_replaces_an_earlier_one_and_nothing_else(tmp_path):
    pkenroll("board", "build", "pico", "--out", tmp_path, "--key-type", "ML-KEM-768")
    pkenroll("board", "build", "pico", "--out", tmp_path)
    assert not list(tmp_path.glob("lib/firmware_shims/mlkem/*"))
    (tmp_path / "main.py").write_text("print('mine')")
    assert "not from a build" in pkenroll("board", "build", "pico", "--out", tmp_path, status=2).stderr
    assert (tmp_path / "main.py").read_text() == "print('mine')"


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--role", "standalone"], "Pico has no network"),
        (["--key-type", "ed25519"], "a board cannot hold ed25519 keys"),
    ],
)
def test_what_a_board_cannot_do_is_refused(tmp_path, options, complaint):
    assert complaint in pkenroll("board", "build", "pico", "--out", tmp_path, *options, status=2).stderr


def test_list_shows_each_board():
    boards = {
        board["name"]: board for board in json.loads(pkenroll("board", "list", "--json").stdout)["boards"]
    }
    assert (len(boards), boards["esp32-c3"]["firmware"], boards["pico-w"]["network"]) == (8, "1.24", "wifi")


@pytest.mark.parametrize("header", [b"M\7\0\37", b"M\6\x10\37"], ids=["7", "6.0 for armv6m"])
def test_a_compiler_of_another_mpy_format_is_refused(monkeypatch, header):
    def compile_otherwise(command, **_):
        Path(command[command.index("-o") + 1]).write_bytes(header)
        return subprocess.CompletedProcess(command, 0)

    monkeypatch.setattr(subprocess, "run", compile_otherwise)
    with pytest.raises(ConfigError, match="format that the boards cannot load"):
        build(board_configs.load("pico"), Features())
