"""A board that publishes to an MQTT broker over mutual TLS, and logs in again after each renewal.

Flash the board with --key-type p256. Copy this file to it as user_main.py, and the broker's root as root.pem.
"""

import asyncio
import gc

from umqtt.simple import MQTTClient

from agent.device import start

NAME = "sensor-1"  # each board needs its own
BROKER = "broker.plant.example"
PORT = 8883
PERIOD = 60  # seconds
KEEPALIVE = 2 * PERIOD

device = start()
renewed = asyncio.Event()
device.on_renewal(renewed.set)


async def publish(seconds: int) -> None:
    """For that long, or until there is a new certificate."""
    renewed.clear()
    with open("root.pem", "rb") as file:
        client = MQTTClient(NAME, BROKER, PORT, keepalive=KEEPALIVE, ssl=device.tls_context([file.read()]))
    try:
        client.connect()
        print("logged in")
        while seconds > 0 and not renewed.is_set():
            seconds -= PERIOD
            client.publish(f"sensors/{NAME}/free-memory", str(gc.mem_free()))  # type: ignore[attr-defined]
            await asyncio.sleep(PERIOD)
        client.disconnect()
    finally:
        if client.sock:
            client.sock.close()


async def main() -> None:
    while True:
        try:
            # A standalone Pico W with two keys has room for one TLS connection, so renew between ours.
            seconds = await device.check(300) or 600
            await publish(seconds)
        except Exception as error:  # there may be no certificate, time or network yet
            print("not connected:", error)
            await asyncio.sleep(PERIOD)


asyncio.run(main())
