"""Both certificates in use on a Pico W's stock firmware, emulated, with the firmware's own mbedTLS."""

import pytest
import serial

from hsm.userfiles.pem import read_certificates
from pkenroll import encrypt
from tests.support.pico import CHIP_ID, Pico, Site
from tests.support.pico import picos as picos
from tests.support.servers import start_mosquitto as start_mosquitto

NAME = f"permanent-identifier:{CHIP_ID}"

APPLICATION = """
    import asyncio, binascii, gc, socket, sys
    from agent.device import start

    device = start()
    device.set_time(socket.host_time())

    def log_in():
        plain = socket.socket()
        plain.connect(socket.getaddrinfo("127.0.0.1", {port})[0][-1])
        context = device.tls_context([open("root.der", "rb").read()])
        broker = context.wrap_socket(plain, server_hostname="localhost")
        broker.write(b"\\x10\\x0d\\0\\4MQTT\\4\\2\\0\\0\\0\\1a")
        print("connack:", broker.read(4).hex())
        return broker

    async def main():
        await device.check(3000)
        print("chain:", b" ".join(map(binascii.hexlify, device.chain("ml-kem-768"))).decode())
        broker, first = log_in(), device.chain()[0][:40]
        message = binascii.unhexlify(sys.stdin.readline().strip())
        await device.check(3000)
        gc.collect()
        print("renewed:", device.chain()[0][:40] != first, device.error)
        broker.write(b"\\xc0\\0")
        print("pingresp:", broker.read(2).hex())
        broker.close()
        print("secret:", bytes(device.decrypt(message)).decode())

    asyncio.run(main())
"""


@pytest.mark.timeout(1200)
def test_a_standalone_pico_logs_in_renews_while_connected_and_opens_a_secret(
    tmp_path, picos, start_mosquitto
):
    with Site(tmp_path) as site:
        broker, pico = start_mosquitto(site.ca.root), picos()
        files = {
            "user_main.py": APPLICATION.format(port=broker.port),
            "root.der": read_certificates(broker.root)[0],
        }
        pico.write(files | Pico.network())
        site.flash(pico.on(), *site.standalone(), "--key-type", "p256", "--key-type", "ml-kem-768")
        chain = list(map(bytes.fromhex, pico.on().expect("chain:").split()))
        assert pico.expect("connack:").strip() == "20020000"
        assert f"u'{NAME}'" in broker.log.read_text()

        site.restart(days_ahead=70)
        message = encrypt(chain, b"correct horse", trust=site.ca.root, identifier=NAME)
        with serial.Serial(str(pico.usb)) as console:
            console.write(message.hex().encode() + b"\n")
            assert pico.expect("renewed:").strip() == "True None"
        assert pico.expect("pingresp:").strip() == "d000"
        assert pico.expect("secret:").strip() == "correct horse"
