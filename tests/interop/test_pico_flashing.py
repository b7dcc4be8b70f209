"""`board flash` on a Pico W's stock firmware, emulated."""

import contextlib
import functools
import json

import pytest
from cryptography import x509

from agent.boards.repl import open_repl
from tests.support import ROOT, pkenroll, released, umqtt
from tests.support.boards import command_here, wait_until
from tests.support.manual import commands, replaced, run_commands
from tests.support.pico import PATIENCE, Pico, Site, picos

__all__ = ["picos"]

pytestmark = pytest.mark.timeout(1500)

PROMPTS = (">>> ", "raw REPL")
APPLICATION = """
    import os
    from agent.device import start
    print("leaf:", b"".join(start().chain()[:1]).hex())
    if "ciphertext" in os.listdir():
        print("secret:", start().decapsulate(open("ciphertext", "rb").read()).hex())
"""
FEEDING = """
    import asyncio, machine
    async def feed(watchdog):
        print("feeding")
        while True:
            watchdog.feed()
            await asyncio.sleep_ms(100)
    asyncio.run(feed(machine.WDT(timeout={})))
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as running:
        running.flash = functools.partial(running.flash, run=command_here)
        yield running


@pytest.fixture(scope="module")
def flashed(site, tmp_path_factory):
    with contextlib.closing(Pico(tmp_path_factory.mktemp("pico"))) as pico:
        site.flash(pico.on(), *site.relayed(attest=False), "--key-type", "ml-kem-768")
        return pico.snapshot()


def test_a_board_that_release_0_1_0_flashed_and_enrolled_keeps_its_key_and_certificate(site, picos, tmp_path):
    station = ["ca", "attestation", "add-station", "line", "--allow", "permanent-identifier:*", "--json"]
    (tmp_path / "token").write_text(json.loads(pkenroll(*station, "--dir", site.ca.folder).stdout)["token"])
    certifying = [
        "--attest",
        "--ca",
        site.ca.url,
        "--trust",
        site.ca.root,
        "--station-file",
        tmp_path / "token",
    ]
    options = ["--id", "permanent-identifier:released", *site.relayed()[-2:], "--key-type", "ml-kem-768"]
    pico = picos()
    pico.write({"main.py": APPLICATION})
    site.flash(pico.on(), *options, *certifying, run=released.run)
    site.serve(pico)
    leaf = pico.on().expect("leaf:")
    secret, ciphertext = x509.load_der_x509_certificate(bytes.fromhex(leaf)).public_key().encapsulate()
    pico.write({"ciphertext": ciphertext})

    assert "lost the board" in site.flash(pico.on(cut_at_write=150), status=1)["error"]
    assert site.flash(pico.on())["has_certificate"]
    assert (pico.on().expect("leaf:"), pico.expect("secret:")) == (leaf, secret.hex())

    site.flash(pico.on(), *options, "--key-type", "p256")
    site.restart()
    assert site.serve(pico)["key_type"] == "p256"
    assert (pico.on().expect("leaf:"), pico.expect("secret:")) == (leaf, secret.hex())


def test_a_board_whose_random_bit_is_stuck_makes_no_key(site, picos, flashed):
    pico = picos(flashed)  # one for both, so that the code for attestation is written once
    for bit in (0, 1):
        refusal = site.flash(pico.on(stuck_random=bit), *site.relayed(), "--key-type", "ml-kem-768", status=1)
        assert "random source is stuck" in refusal["error"]


def test_the_mqtt_guides_mpremote_commands_reach_a_board_that_runs_the_device(site, picos, flashed, tmp_path):
    (tmp_path / "ca").symlink_to(site.ca.folder)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    pico = picos(flashed)
    pico.write({"user_main.py": "print('running')"})
    pico.on().expect("running")
    boots = pico.boots
    with umqtt.index() as index:
        script = replaced(commands("docs/mqtt.md", 'mpremote connect "$PORT" mip'), index)
        script += commands("docs/mqtt.md", 'mpremote connect "$PORT" cp')
        run_commands(script, tmp_path, PORT=pico.usb, no_proxy="*")
    wait_until(lambda: pico.boots > boots, pico.printed, PATIENCE, pause=0.2)
    expected = {f"lib/{name}": content for name, content in umqtt.files().items()}
    expected["root.pem"] = site.ca.root.read_bytes()
    expected["user_main.py"] = (ROOT / "examples/mqtt_secret.py").read_bytes()
    with open_repl(str(pico.usb), 115200) as repl:
        assert [path for path in expected if not repl.holds(path, expected[path])] == []


def test_a_board_whose_application_has_a_watchdog_is_flashed(site, picos, flashed):
    pico = picos(flashed)
    pico.write({"user_main.py": FEEDING.format(1000)})
    pico.on(pace=4).expect("feeding")  # however busy this machine is, it has four seconds to answer
    assert site.flash(pico)["identifiers"]


def test_a_board_whose_boot_py_is_slow_and_starts_a_watchdog_is_flashed(site, picos, flashed):
    pico = picos(flashed)
    boot = "import machine, time\ntime.sleep(9)\nmachine.WDT(timeout=4000)"
    pico.write({"boot.py": boot, "user_main.py": FEEDING.format(4000)})
    assert "waiting for the board's boot.py to end" in site.flash(pico.on())["notes"]


def test_the_lock_holds_against_ctrl_c_from_the_first_moment(site, picos, flashed):
    pico, keys = picos(flashed), {"typing": "\3\3\2\3\1\4", "typing_ms": 4000}
    pico.write({"user_main.py": "import time\ntime.sleep_ms(4500 - time.ticks_ms())\nprint('still running')"})
    pico.on(**keys)
    wait_until(lambda: any(prompt in pico.printed() for prompt in PROMPTS), pico.printed, PATIENCE, pause=0.2)

    site.flash(pico.on(), "--lock")
    pico.on(**keys)
    wait_until(lambda: "still running" in pico.printed(), pico.printed, PATIENCE, pause=0.2)
    assert not any(prompt in pico.printed() for prompt in PROMPTS)
