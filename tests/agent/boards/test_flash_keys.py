"""What `board flash` must not do to a board's keys, its names and its lock."""

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from agent.boards import launchers, relayed_settings
from agent.boards.bundle import board_key_types
from agent.boards.factory import MAX_CHAIN_BYTES
from agent.core.errors import ConfigError
from firmware_shims.flash import Record
from tests.agent.boards.test_flash import flash, settings
from tests.support.boards import command_here
from tests.support.factory import Certified

BOTH = ["--key-type", "ml-kem-768", "--key-type", "p256"]


@pytest.fixture
def relayed(tmp_path, monkeypatch):
    """The options for a board. The working folder also has a factory's key, and two chains for it."""
    monkeypatch.chdir(tmp_path)
    root = Certified("CN=Maker")
    device = root.device("7")
    padding = x509.UnrecognizedExtension(x509.ObjectIdentifier("1.3.6.1.4.1.32473.1"), bytes(MAX_CHAIN_BYTES))
    (tmp_path / "key").write_bytes(
        device.key.secret.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    (tmp_path / "chain").write_bytes(device.pem)
    (tmp_path / "long").write_bytes(root.device("7", (padding, False), key=device.key).pem)
    (tmp_path / "secret").write_text("5e" * 32)
    return ["--id", "permanent-identifier:7", "--fleet-secret", "secret"]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("--factory-key key", "--factory-key needs --factory-chain"),
        ("--factory-chain chain", "--factory-chain needs --factory-key"),
        (
            "--factory-key key --factory-chain chain --attest --ca-dir ca",
            "--attest or --factory-key, not both",
        ),
        ("--factory-key pkcs11:object=key --factory-chain chain", "takes a file"),
        ("--factory-key key --factory-chain long", "bytes that a board has for it"),
    ],
)
def test_a_factory_key_that_a_board_cannot_take_is_refused_before_the_port_is_opened(
    relayed, options, complaint
):
    result = command_here("board", "flash", "pico", "--port", "none", *relayed, *options.split(), status=2)
    assert complaint in result.stderr


@pytest.mark.slow
def test_a_factory_key_is_not_certified_as_one_that_the_board_made(plug_in, relayed, start_ca):
    board = plug_in()
    flash(board, *relayed, "--factory-key", "key", "--factory-chain", "chain")
    before = settings(board)
    refusal = flash(board, *relayed, "--attest", "--ca-dir", start_ca().folder, status=2)
    assert "attests with a factory key" in refusal["error"]
    assert settings(board) == before


@pytest.mark.slow
def test_the_code_for_a_previous_key_stays_in_either_place(plug_in, relayed):
    board = plug_in()
    flash(board, *relayed, *BOTH)
    for kind in (2, 0):  # ML-KEM-768, and then P-256 in its place
        Record(str(board.folder / "pkenroll/pair_b")).write([bytes((1, kind)) + bytes(64), b"", b""])
    flash(board, *relayed, "--key-type", "p256")
    assert (board.folder / "lib/agent/has_ml_kem.mpy").exists()


@pytest.mark.slow
def test_an_esp32_that_starts_its_radio_is_locked_all_the_same(plug_in, relayed, tmp_path, power_on):
    board = plug_in(platform="esp32")
    (tmp_path / "radio.toml").write_text('architecture = "x64"\nnetwork = "wifi"')
    flash(board, *relayed, "--gateway", "127.0.0.1:9", "--wifi", "plant", "--lock", name="radio.toml")
    assert b"WLAN" in (board.folder / "main.py").read_bytes()
    assert (board.folder / "boot.py").read_bytes() == launchers.LOCKED_BOOT
    assert "[hard reset]" in power_on(board.folder, board.folder, "raise SystemExit").wait()


def test_other_identifiers_call_for_a_new_certificate_for_each_key():
    keys = [
        relayed_settings([name], BOTH[1::2], b"", b"")["keys"] for name in ("dns:a.example", "dns:b.example")
    ]
    assert len({purpose for each in keys for _, purpose in each}) == 4


def test_the_second_key_type_is_checked_too():
    with pytest.raises(ConfigError, match="cannot hold ed25519"):
        board_key_types(["ml-kem-768", "ed25519"])
