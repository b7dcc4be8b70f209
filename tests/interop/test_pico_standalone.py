"""A Pico W's stock firmware, emulated, speaking ACME to the real CA over its own mbedTLS."""

import pytest
from cryptography import x509

from tests.support.pico import Pico, Site, picos

__all__ = ["picos"]

pytestmark = pytest.mark.timeout(1500)

# It has a watchdog, and leaves 10 KB less than the manual asks for.
APPLICATION = """
    import asyncio, gc, machine, socket
    from agent.device import start

    device = start()
    device.set_time(socket.host_time())
    gc.collect()
    held = ()
    for _ in range((gc.mem_free() - 30 * 1024) // 32):
        held = (held, 0, 0, 0, 0, 0)

    async def main(watchdog):
        while not (device.chain("ml-kem-768") and device.chain("p256") or device.error):
            for _ in range(20):
                watchdog.feed()
                await asyncio.sleep_ms(50)
        print("error:", device.error)
        print("leaf:", device.chain("p256")[0].hex())

    asyncio.run(main(machine.WDT(timeout=8000)))
"""


def test_it_enrolls_two_keys_under_a_watchdog_in_a_heap_that_is_nearly_full(picos, tmp_path):
    pico = picos()
    pico.write({"main.py": APPLICATION, **Pico.network()})
    with Site(tmp_path) as site:
        flashed = site.flash(pico.on(), *site.standalone(), "--key-type", "p256", "--key-type", "ml-kem-768")
        assert "no room to renew while" in flashed["notes"]
        boots = pico.boots
        assert pico.on().expect("error:") == "None"
    assert pico.boots == boots + 1
    leaf = x509.load_der_x509_certificate(bytes.fromhex(pico.expect("leaf:")))
    leaf.verify_directly_issued_by(
        x509.load_pem_x509_certificate((site.ca.folder / "issuers/1/cert.pem").read_bytes())
    )
