"""A board that publishes to an MQTT broker over mutual TLS, and logs in again after each renewal.

Flash the board with --key-type p256. Copy this file to it as user_main.py, and the broker's root as root.der.
"""

import asyncio
import gc

from umqtt.simple import MQTTClient

from agent.device import start

NAME = "sensor-1"
BROKER = "broker.plant.example"
PORT = 8883
PERIOD = 60  # seconds

device = start()
renewed = asyncio.Event()
device.on_renewal(renewed.set)

with open("root.der", "rb") as file:
    roots = [file.read()]


async def publish(seconds: int) -> None:
    """For that long, or until there is a new certificate."""
    renewed.clear()
    client = MQTTClient(NAME, BROKER, PORT, ssl=device.tls_context(roots))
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
