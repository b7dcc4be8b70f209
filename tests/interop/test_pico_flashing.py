"""`board flash` on a Pico W's stock firmware, emulated."""

import contextlib
import json

import pytest
from cryptography import x509

from tests.support import pkenroll, released
from tests.support.boards import wait_until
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


@pytest.mark.parametrize("bit", [0, 1])
def test_a_board_whose_random_bit_is_stuck_makes_no_key(site, picos, bit, flashed):
    pico = picos(flashed).on(stuck_random=bit)
    refusal = site.flash(pico, *site.relayed(), "--key-type", "ml-kem-768", status=1)
    assert "random source is stuck" in refusal["error"]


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
