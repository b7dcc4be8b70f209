"""`board flash`, through mpremote, against the REPL of MicroPython's unix port."""

import json
import os
import pty
import shutil

import pytest
from cryptography import x509

from agent.boards import console, repl
from agent.boards.settings import MAX_ROOT_BYTES
from agent.core import cbor
from agent.device import Device
from agent.simulator.simulation import Simulation
from firmware_shims.flash import Record
from hsm.userfiles.pem import read_certificates
from tests.support.boards import CHIP_ID, command_here, wait_until
from tests.support.cortex_m import compiled
from tests.support.pebble import write_tls_pair

MAIN = b"import asyncio\r\nprint('caf\xc3\xa9 is open')\r\n"
BOOT = b"print('booting')\n"


@pytest.fixture
def secret(tmp_path):
    path = tmp_path / "fleet.secret"
    path.write_text("5e" * 32)
    return path


@pytest.fixture
def relayed(secret):
    return ["--id", "dns:{serial}.sim.example", "--fleet-secret", secret]


@pytest.fixture
def simulation(tmp_path):
    with Simulation(tmp_path / "site") as running:
        secret = tmp_path / "site.secret"
        secret.write_text(running.gateway.secret.hex())
        running.options = ["--fleet-secret", secret, "--gateway", "{}:{}".format(*running.gateway.address)]
        yield running


def flash(board, *options, name="unix", status=0):
    result = command_here("board", "flash", name, "--port", board.port, "--json", *options, status=status)
    return json.loads(result.stdout) | {"notes": result.stderr}


def settings(board):
    return cbor.loads(Record(str(board.folder / "pkenroll/settings")).read()[0])


def enrolled(board, power_on, other_than=()):
    """Boots what was flashed, and waits for a new chain."""
    running = power_on(board.folder, board.folder)
    device = Device(str(board.folder / "pkenroll"))
    wait_until(lambda: device.chain() not in ([], other_than), lambda: running.output)
    running.process.kill()
    return device.chain(), running.wait()


def test_a_flashed_board_enrolls_and_keeps_its_key_through_later_flashes(plug_in, power_on, simulation):
    board = plug_in(platform="rp2")
    (board.folder / "main.py").write_bytes(MAIN)
    options = ["--id", "dns:{serial}.sim.example", *simulation.options]
    first = flash(board, *options, "--key-type", "ml-kem-768")
    assert first["identifiers"] == [f"dns:{CHIP_ID}.sim.example"]
    assert "the console is not locked" in first["notes"]
    wait_until(lambda: b"[hard reset]" in board.said)
    chain, output = enrolled(board, power_on)
    assert "café is open" in output
    shared, ciphertext = x509.load_der_x509_certificate(chain[0]).public_key().encapsulate()

    (board.folder / "lib/agent/device/__init__.mpy").write_bytes(b"from an earlier release")
    (board.folder / "lib/agent/device/retired.mpy").write_bytes(b"from an earlier release")
    before, upgrade = settings(board), flash(board)
    assert (upgrade["files_written"], upgrade["has_certificate"], settings(board)) == (1, True, before)
    assert not (board.folder / "lib/agent/device/retired.mpy").exists()

    assert flash(board, *options, "--key-type", "p256")["has_certificate"]
    use = f"from agent.device import start; print(start().decapsulate({ciphertext!r}).hex())"
    assert shared.hex() in power_on(board.folder, board.folder, arguments=["-c", use]).wait()


def test_the_key_types_of_a_flash_are_the_whole_set_in_order(plug_in, power_on, simulation):
    board = plug_in()
    options = ["--id", "dns:{serial}.sim.example", *simulation.options]
    kem, signing = ["--key-type", "ml-kem-768"], ["--key-type", "p256"]
    assert flash(board, *options, *kem, *signing)["key_types"] == ["ml-kem-768", "p256"]
    running, state = power_on(board.folder, board.folder), str(board.folder / "pkenroll")
    simulation.wait_for("issued", count=2)
    running.process.kill()
    chains = [Device(state).chain(name) for name in ("p256", "ml-kem-768")]

    assert "erased" not in flash(board, *options, *signing, *kem)["notes"]
    assert [Device(state).chain(), Device(state).chain("ml-kem-768")] == chains
    assert flash(board)["key_types"] == ["p256", "ml-kem-768"]
    assert "--key-type p256 --key-type ml-kem-768" in flash(board, *options, status=2)["error"]
    assert Device(state).chain("ml-kem-768") == chains[1]
    assert "erased the ml-kem-768 key" in flash(board, *options, *signing)["notes"]
    assert Device(state).chain() == chains[0]
    assert not list(board.folder.glob("lib/firmware_shims/chacha*"))


def test_a_board_makes_an_attestation_key_and_enrolls_with_it(plug_in, power_on, simulation):
    board = plug_in()
    options = ["--id", "permanent-identifier:{serial}", "--serial", "0042", *simulation.options]
    attest = ["--attest", "--ca-dir", simulation.ca.folder]
    assert flash(board, *options, *attest, "--key-type", "ml-kem-768")["attests"]
    record = settings(board)["attestation_key"]
    assert repr(record[2:18])[2:-1].encode() not in board.heard + board.said
    names = x509.load_der_x509_certificate(enrolled(board, power_on)[0][0]).extensions
    assert names.get_extension_for_class(x509.SubjectAlternativeName).value[0].value.endswith(b"0042")

    assert flash(board, *options)["attests"]
    assert flash(board, *options, *attest)["attests"]
    assert settings(board)["attestation_key"] == record
    assert "certified for other identifiers" in flash(board, *options, "--serial", "43", status=2)["error"]

    spare = plug_in()
    assert "0042" in flash(spare, *options, *attest, status=1)["error"]
    assert flash(spare, *options, *attest, "--replace")["attests"]


def test_a_board_flashed_as_standalone_enrolls_by_invitation(plug_in, power_on, start_ca, tmp_path):
    board, ca = plug_in(), start_ca()
    invitation = ca.invite("dns:*.plant.example")
    (tmp_path / "invitation").write_text(json.dumps({"kid": invitation.kid, "key": invitation.key}))
    options = [
        "--role",
        "standalone",
        "--ca",
        ca.url,
        "--trust",
        ca.root,
        "--eab-key-file",
        tmp_path / "invitation",
    ]
    flash(board, *options, "--id", "one.plant.example", "--key-type", "ml-kem-512")
    first, account = enrolled(board, power_on)[0], settings(board)["account_key"]
    flash(board, *options, "--id", "two.plant.example")
    second = x509.load_der_x509_certificate(enrolled(board, power_on, first)[0][0])
    assert second.subject.rfc4514_string() == "CN=two.plant.example"
    assert settings(board)["account_key"] == account


def test_the_largest_role_with_the_most_roots_is_flashed_twice_without_a_reset(plug_in, start_ca, tmp_path):
    board, ca, roots = plug_in(), start_ca(), tmp_path / "roots.pem"
    roots.write_bytes(ca.root.read_bytes())
    while sum(map(len, read_certificates(roots))) < MAX_ROOT_BYTES - 512:
        roots.write_bytes(roots.read_bytes() + write_tls_pair(tmp_path)[0].read_bytes())
    options = ["--role", "standalone", "--ca", ca.url, "--trust", roots, "--key-type", "ml-kem-1024"]
    options += ["--id", "permanent-identifier:{serial}", "--attest", "--ca-dir", ca.folder]
    for server in ("127.0.0.1", "127.0.0.2"):
        flash(board, *options, "--ntp", server)
        stored = settings(board)["ca"]
        assert (stored["roots"], stored["ntp"][0]) == (read_certificates(roots), server)


def test_a_board_with_too_little_memory_is_told_so_and_is_not_locked(plug_in, relayed):
    board = plug_in(heap="40K")
    (board.folder / "main.py").write_bytes(MAIN)
    assert "ran out of memory.\nReset it" in flash(board, *relayed, "--lock", status=1)["error"]
    assert [path.read_bytes() for path in board.folder.glob("*.py")] == [MAIN]


def test_a_board_with_no_room_to_compile_a_command_is_understood(plug_in):
    board = plug_in(heap="40K")
    with repl.open_repl(board.port, 115200) as opened, pytest.raises(repl.BoardError, match="out of memory"):
        opened.run("a = 1\n" * 2000)
    assert b"Traceback" not in board.said


def test_no_file_of_the_users_is_lost(plug_in, relayed):
    board = plug_in()
    mine = {"main.py": MAIN, "boot.py": BOOT, "app.py": b"x = 1\n", "lib/driver.mpy": b"M\6"}
    for name, content in mine.items():
        (board.folder / name).write_bytes(content)
    assert "your main.py is now user_main.py" in flash(board, *relayed)["notes"]
    assert (board.folder / "boot.py").read_bytes() == BOOT
    edited = (board.folder / "main.py").read_bytes() + b"# my note\n"
    (board.folder / "main.py").write_bytes(edited)
    flash(board)
    (board.folder / "main.py").write_bytes(b"while True: pass\n")
    notes = flash(board, "--lock")["notes"]
    assert "runs an asyncio loop or ends" in notes
    assert "not locked" not in notes
    expected = {
        "user_main.py": b"while True: pass\n",
        "user_main.py.1": MAIN,
        "main.py.1": edited,
        "user_boot.py": BOOT,
        "app.py": mine["app.py"],
        "lib/driver.mpy": mine["lib/driver.mpy"],
    }
    assert {name: (board.folder / name).read_bytes() for name in expected} == expected


@pytest.mark.parametrize(
    "cut_at",
    [
        b"os.mkdir('lib/agent/device')",
        b"_f.flush()",
        b"provision('",
        b'_f.write(b"import asyncio',
        b"Written by pkenroll",
    ],
)
def test_a_flash_that_was_cut_short_is_finished_by_the_next(plug_in, relayed, cut_at):
    board = plug_in()
    (board.folder / "main.py").write_bytes(MAIN)
    board.cut_at = cut_at
    assert "lost the board" in flash(board, *relayed, status=1)["error"]
    flash(board, *relayed)
    assert sorted(path.name for path in board.folder.glob("*.py*")) == ["main.py", "user_main.py"]
    assert (board.folder / "user_main.py").read_bytes() == MAIN
    assert b"agent.device" in (board.folder / "main.py").read_bytes()


DISK = """
import os, vfs
class Disk:
    def __init__(self, blocks):
        self.blocks, self.file = blocks, open("disk.img", "w+b")
    def readblocks(self, block, buffer, offset=0):
        self.file.seek(block * 4096 + offset)
        self.file.readinto(buffer)
    def writeblocks(self, block, buffer, offset=0):
        self.file.seek(block * 4096 + offset)
        self.file.write(buffer)
    def ioctl(self, operation, _):
        return {4: self.blocks, 5: 4096}.get(operation, 0)
def mount(kind, main):
    disk = Disk(128)
    getattr(vfs, kind).mkfs(disk)
    vfs.mount(getattr(vfs, kind)(disk), "/flash")
    os.chdir("/flash")
    for name, pieces in ((main, [b"print('mine')"]), ("log", [bytes(4096)] * 100)):
        with open(name, "wb") as file:
            for piece in pieces:
                file.write(piece)
"""


@pytest.mark.parametrize(("kind", "main"), [("VfsLfs2", "main.py"), ("VfsFat", "MAIN.PY")])
def test_a_boards_own_file_systems_are_flashed_and_a_full_one_is_explained(plug_in, relayed, kind, main):
    board = plug_in()
    (board.folder / "disk.py").write_text(DISK)
    assert "Error" not in board.type(f"import disk; disk.mount({kind!r}, {main!r})")
    assert "file system is full" in flash(board, *relayed, "--serial", "7", status=1)["error"]
    board.type("import os; os.remove('log')")
    assert "Error" in board.type("_f.write(b'x')")  # closed, so that no stale entry is written later
    assert flash(board, *relayed, "--serial", "7")["identifiers"] == ["dns:7.sim.example"]
    assert "mine" in board.type("execfile('user_main.py')")


def test_a_file_or_a_setting_that_is_garbled_on_the_way_is_noticed(plug_in, relayed):
    board = plug_in()
    board.noise = (b"which will replace it", b"which will replace us")
    assert "main.py on the board is not what was written" in flash(board, *relayed, status=1)["error"]
    before, board.noise = settings(board), (b"other.sim", b"otter.sim")
    assert "garbled" in flash(board, *relayed, "--serial", "other", status=1)["error"]
    assert settings(board) == before


def test_frozen_code_is_only_provisioned_and_a_wrong_kernel_is_not(plug_in, relayed, tmp_path):
    board = plug_in()
    command_here("board", "build", "unix", "--out", tmp_path / "out")
    shutil.copytree(tmp_path / "out/lib", board.folder / "lib", dirs_exist_ok=True)
    assert flash(board, *relayed, "--frozen")["files_written"] == 0
    before = settings(board)
    lacking = flash(board, *relayed, "--frozen", "--key-type", "ml-kem-768", status=2)
    assert "lacks the module agent.has_ml_kem" in lacking["error"]
    (tmp_path / "p256.py").write_text("keygen = lambda seed: (bytes(65), 0)\nsign = lambda k, d: b'1' * 64")
    kernel = board.folder / "lib/firmware_shims/p256/__init__.mpy"
    kernel.write_bytes(compiled(tmp_path / "p256.py"))
    assert "self-test" in flash(board, *relayed, "--frozen", "--serial", "other", status=1)["error"]
    assert settings(board) == before


def test_a_board_that_does_not_fit_is_left_untouched(plug_in, relayed, tmp_path):
    board = plug_in()
    (tmp_path / "later.toml").write_text('architecture = "x64"\nfirmware = "9.1"')
    assert "loads x64 code, and pico is armv6m" in flash(board, *relayed, name="pico", status=2)["error"]
    assert "Install 9.1 or later" in flash(board, *relayed, name=tmp_path / "later.toml", status=2)["error"]
    assert "no settings to keep" in flash(board, status=2)["error"]
    assert "bad TX pin" in flash(board, *relayed, "--uart", "1,tx=5", "--lock", status=2)["error"]
    assert "buffer size is fixed" in flash(board, *relayed, "--uart", "0", status=2)["error"]
    (board.folder / "pkenroll").mkdir()
    assert "no code of pkenroll in lib" in flash(board, "--lock", status=2)["error"]
    (board.folder / "pkenroll").rmdir()
    (board.folder / "agent.py").write_text("mine = True")
    assert "agent.py on the board clashes" in flash(board, *relayed, status=2)["error"]
    assert sorted(path.name for path in board.folder.rglob("*")) == ["agent.py", "lib", "machine.py"]


def test_uart_and_wifi_settings_reach_the_board_and_no_secret_is_shown(plug_in, relayed, tmp_path):
    board = plug_in()
    (board.folder / "main.py").write_text("import asyncio\nasyncio.new_event_loop().run_forever()")
    assert "new event loop stops renewals" in flash(board, *relayed, "--uart", "UART1, TX=4, rx=5")["notes"]
    assert settings(board)["link"]["uart"] == {"id": 1, "tx": 4, "rx": 5, "baudrate": 115200}
    (tmp_path / "radio.toml").write_text('architecture = "x64"\nnetwork = "wifi"')
    (tmp_path / "password").write_bytes("pass wörd\r\n".encode("utf-16"))
    wifi = ["--gateway", "127.0.0.1:9", "--wifi", "Halle 3", "--wifi-password-file", tmp_path / "password"]
    assert "rd" not in str(flash(board, *relayed, *wifi, name=tmp_path / "radio.toml")).replace("board", "")
    assert settings(board)["wifi"] == ["Halle 3", "pass wörd"]
    assert b"WLAN" not in (board.folder / "main.py").read_bytes()
    esp32 = plug_in(platform="esp32")
    flash(esp32, *relayed, *wifi, name=tmp_path / "radio.toml")
    assert b"WLAN(0).active(True)" in (esp32.folder / "main.py").read_bytes()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--ntp", "127.0.0.1"], "--ntp is for --role standalone"),
        (["--uart", "1,tx=GP4"], "is not a UART"),
        (["--wifi", "plant"], "--wifi is for a board with Wi-Fi"),
        (["--wifi", "caf\udce9"], "--wifi is not UTF-8"),
        (["--attest"], "either --ca-dir"),
        (["--key-type", "ml-kem-512", "--key-type", "ml-kem-768"], "one of each"),
        (["--key-type", "p256", "--key-type", "P-256"], "one of each"),
        ([], "cannot open"),
    ],
)
def test_a_wrong_command_line_says_what_to_change(relayed, tmp_path, options, complaint):
    result = command_here("board", "flash", "pico", "--port", tmp_path, *relayed, *options, status=2)
    assert complaint in result.stderr


def test_a_port_without_a_repl_is_given_up(monkeypatch):
    monkeypatch.setattr(console, "ENTER_TIMEOUT", 0.1)
    ends = pty.openpty()
    with pytest.raises(repl.BoardError, match="locked console"), repl.open_repl(os.ttyname(ends[1]), 115200):
        pass
    for end in ends:
        os.close(end)
