"""A Pico W's stock firmware, emulated, behind the real gateway and CA."""

import contextlib

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

from tests.support.boards import wait_until
from tests.support.pico import CHIP_ID, PATIENCE, Pico, Site, picos

__all__ = ["picos"]

pytestmark = pytest.mark.timeout(1500)

DUE = 75  # days after which a certificate of 90 is renewed
KEYS = ("--key-type", "ml-kem-768", "--key-type", "p256")

# It leaves only the 40 KB that the manual asks for, prints its certificates, and uses its keys on `input`.
APPLICATION = """
    import gc, os
    from agent.device import start

    device = start()
    gc.collect()
    held, size = (), gc.mem_free() - 40 * 1024
    for _ in range(size // 32):
        held = (held, 0, 0, 0, 0, 0)
    print("held:", size)
    if "input" in os.listdir():
        data = open("input", "rb").read()
        print("secret:", device.decapsulate(data).hex())
        print("signature:", device.sign(data).hex())
    for key_type in "ml-kem-768", "p256":
        for leaf in device.chain(key_type)[:1]:
            print(key_type, end=": ")
            for at in range(0, len(leaf), 64):
                print(leaf[at : at + 64].hex(), end="")
            print()
    print("error:", device.error)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("site")) as running:
        yield running


@pytest.fixture(scope="module")
def enrolled(site, tmp_path_factory):
    """A blank board that was flashed and has enrolled: its flash, and its C stack at the deepest."""
    with contextlib.closing(Pico(tmp_path_factory.mktemp("pico"))) as pico:
        pico.write({"main.py": APPLICATION})
        site.flash(pico.on(), *site.relayed(), *KEYS)
        site.serve(pico, keys=2)
        return pico.snapshot(), pico.stack()


@pytest.fixture
def pico(site, enrolled, picos):
    site.restart()
    return picos(enrolled[0])


def leaves(pico):
    """Start it, and read its two certificates."""
    pico.on().expect("error:")
    return [x509.load_der_x509_certificate(bytes.fromhex(pico.expect(f"{name}:"))) for name in KEYS[1::2]]


def assert_holds_the_keys(pico, kem, signing):
    secret, ciphertext = kem.public_key().encapsulate()
    pico.write({"input": ciphertext})
    assert pico.on().expect("secret:") == secret.hex()
    raw = pico.expect("signature:")
    signature = utils.encode_dss_signature(int(raw[:64], 16), int(raw[64:], 16))
    signing.public_key().verify(signature, ciphertext, ec.ECDSA(hashes.SHA256()))


def test_a_blank_board_enrolls_by_attestation_and_its_application_uses_its_keys(site, pico):
    assert any("device-attest-01" in event["detail"] for event in site.events("progress"))
    certificates = leaves(pico)
    assert int(pico.expect("held:")) >= 72 * 1024
    for certificate in certificates:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        assert names[0].value.endswith(CHIP_ID.encode())
    assert_holds_the_keys(pico, *certificates)


def test_starting_and_enrolling_take_at_most_5_kb_of_the_c_stack(enrolled):
    assert enrolled[1] <= 5 * 1024


def test_it_renews_under_a_watchdog_and_four_imports_deep(site, pico):
    before = leaves(pico)
    loop = """
        import asyncio, machine
        async def feed(watchdog):
            while True:
                watchdog.feed()
                await asyncio.sleep_ms(100)
        asyncio.run(feed(machine.WDT(timeout=1000)))
    """
    nested = {f"level{depth}.py": f"import level{depth + 1}" for depth in range(1, 4)}
    pico.write({"user_main.py": "import level1", **nested, "level4.py": loop})
    site.restart(DUE)
    boots = pico.boots
    site.serve(pico, keys=2)
    assert pico.boots == boots + 1
    pico.write({"user_main.py": APPLICATION})
    after = leaves(pico)
    assert all(new.public_key() != old.public_key() for new, old in zip(after, before, strict=True))
    assert_holds_the_keys(pico, *after)


def test_flashed_again_for_a_uart_it_keeps_its_keys_and_renews_there(site, pico):
    before = leaves(pico)
    flashed = site.flash(pico.on(), *site.relayed(), *KEYS, "--uart", "1,tx=4,rx=5")
    assert (flashed["has_certificate"], flashed["files_written"]) == (True, 0)
    assert leaves(pico) == before
    assert_holds_the_keys(pico, *before)
    site.restart(DUE)
    site.serve(pico, pico.uart, keys=2)
    assert not pico.trace("overrun")
    assert not set(leaves(pico)) & set(before)


def test_a_power_cut_in_a_flash_write_leaves_whole_pairs_and_the_renewal_is_finished(site, pico, enrolled):
    before = leaves(pico)
    site.restart(DUE)
    site.serve(pico, keys=2)
    writes = pico.trace("erase", "program")
    erasures = [number for number, write in enumerate(writes, 1) if write["kind"] == "erase"]
    outcomes = set()
    for cut in (erasures[0], erasures[1] + 3, erasures[-1]):
        site.restart(DUE)
        with site.plugged_in(pico.usb):
            pico.on(enrolled[0], cut_at_write=cut)
            wait_until(lambda: not pico.is_on, pico.printed, PATIENCE, pause=0.2)
        assert pico.trace("end")[0]["why"] == "power cut"
        after = leaves(pico)
        assert_holds_the_keys(pico, *after)
        outcomes.add(len(set(after) & set(before)))
    assert outcomes >= {1, 2}  # some cuts came before the first key's renewal, and some after
    site.restart(DUE)
    site.serve(pico, keys=len(set(after) & set(before)))
    assert not set(leaves(pico)) & set(before)


def test_an_error_names_the_sources_exception_and_function_at_the_gateway_and_on_the_board(site, pico):
    watch = """
        import asyncio
        from agent.device import start
        async def watch():
            while not start().error:
                await asyncio.sleep_ms(100)
            print("error:", repr(start().error))
        asyncio.run(watch())
    """
    pico.write({"user_main.py": watch})
    site.restart(DUE)
    failure = site.serve(pico, until="failed", stuck_random=1)
    for text in (failure["detail"], pico.expect("error:")):
        assert "random source is stuck" in text
        assert "HsmError in _pool" in text
