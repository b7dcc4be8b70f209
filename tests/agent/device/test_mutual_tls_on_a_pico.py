"""The certificates in use on a Pico W's stock firmware, emulated, with the firmware's own mbedTLS."""

import pytest

from hsm.userfiles.pem import read_certificates
from pkenroll import encrypt
from tests.support import pkenroll
from tests.support.pico import CHIP_ID, Pico, Site
from tests.support.pico import picos as picos
from tests.support.servers import start_mosquitto as start_mosquitto

pytestmark = pytest.mark.timeout(1500)

NAME = f"permanent-identifier:{CHIP_ID}"
CONNACK, PINGRESP = "20020000", "d000"

# It enrolls and logs in, and then waits for a line on its console. After that it renews, and logs in again.
APPLICATION = """
    import asyncio, binascii, gc, socket, sys
    from agent.device import start

    device = start()
    device.set_time(socket.host_time())
    renewals, thresholds = [], set()
    device.on_renewal(lambda: renewals.append(None))

    def log_in():
        device.set_time(socket.host_time())  # emulated time falls behind on a busy machine
        plain = socket.socket()
        plain.connect(socket.getaddrinfo("127.0.0.1", {port})[0][-1])
        context = device.tls_context([open("root.der", "rb").read()])
        broker = context.wrap_socket(plain, server_hostname="localhost")
        broker.write(b"\\x10\\x0d\\0\\4MQTT\\4\\2\\0\\0\\0\\1a")
        print("connack:", broker.read(4).hex())
        return broker

    def show_chain():
        print("chain:", end="")
        for certificate in device.chain():
            for at in range(0, len(certificate), 64):
                print("" if at else " ", certificate[at : at + 64].hex(), sep="", end="")
        print()

    def split_every_gap():
        pins = []
        try:
            while True:
                pins.append([0] * 2000)
        except MemoryError:
            for pin in pins:
                pin.clear()  # this frees all but its first block
        return pins

    async def wait_for_renewals(count):
        while len(renewals) < count and not device.error:
            thresholds.add(gc.threshold())
            await asyncio.sleep_ms(200)
        print("error:", device.error)

    async def main():
        await wait_for_renewals({keys})
        allowed = await device.check(3000)
        print("thresholds:", thresholds)
        show_chain()
        pins = {is_relayed} and split_every_gap()
        broker, pins = log_in(), None
        if not {stays_connected}:
            broker = broker.close()
        message = binascii.unhexlify(sys.stdin.readline().strip())
        device.set_time(socket.host_time() + allowed)  # a board that wakes earlier leaves the CA alone
        await device.check(3000)
        await wait_for_renewals(2 * {keys})
        if broker:
            broker.write(b"\\xc0\\0")
            print("pingresp:", broker.read(2).hex())
            broker = broker.close()
        if message:
            print("secret:", bytes(device.decrypt(message)).decode())
        log_in().close()

    asyncio.run(main())
"""
BOTH = ("ml-kem-768", "p256")


@pytest.mark.parametrize(
    ("role", "keys", "stays_connected"),
    [("relayed", BOTH, True), ("standalone", ("p256",), True), ("standalone", BOTH, False)],
    ids=["relayed", "standalone", "standalone-with-both-keys"],
)
def test_a_pico_logs_in_before_and_after_a_renewal(
    tmp_path, picos, start_mosquitto, role, keys, stays_connected
):
    """With both keys, a standalone Pico W has no room for the CA's connection beside the application's."""
    with Site(tmp_path) as site:
        broker, pico = start_mosquitto(site.ca.root), picos()
        application = APPLICATION.format(
            port=broker.port, keys=len(keys), stays_connected=stays_connected, is_relayed=role == "relayed"
        )
        pico.write({"main.py": application, "root.der": read_certificates(broker.root)[0], **Pico.network()})
        options = site.standalone() if role == "standalone" else [*site.relayed(), "--uart", "1,tx=4,rx=5"]
        site.flash(pico.on(), *options, *(f"--key-type={key}" for key in keys))
        with site.plugged_in(pico.uart):
            assert pico.on().expect("error:") == "None"
            chain = list(map(bytes.fromhex, pico.expect("chain:").split()))
            assert pico.expect("connack:") == CONNACK
            assert f"u'{NAME}'" in broker.log.read_text()
            if keys != BOTH:
                assert pico.expect("thresholds:") == "{-1}"  # with room to spare, no collections are forced

            message = (
                encrypt(chain, b"correct horse", trust=site.ca.root, identifier=NAME) if keys == BOTH else b""
            )
            pkenroll("ca", "revoke", "--dir", site.ca.folder, "--id", NAME, "--reason", "superseded")
            site.restart()
            pico.type(message.hex() + "\n")
            assert pico.expect("error:", 2) == "None"
        if stays_connected:
            assert pico.expect("pingresp:") == PINGRESP
        assert pico.expect("connack:", 2) == CONNACK
        if message:
            assert pico.expect("secret:") == "correct horse"
