"""A board that receives a secret through an MQTT broker, which cannot read it.

Flash the board with --key-type p256 --key-type ml-kem-768. Copy this file to it as user_main.py, and the
broker's root as root.pem. Publish the output of `pkenroll encrypt --info wifi-password` to secrets/sensor-1,
as a retained message.

A message does not show who wrote it, and can be replayed. Let only your own service publish to the topic.
"""

import asyncio
import hashlib

from umqtt.simple import MQTTClient

from agent.device import start

NAME = "sensor-1"  # each board needs its own
BROKER = "broker.plant.example"
PORT = 8883
PERIOD = 5  # seconds
KEEPALIVE = 24 * PERIOD

device = start()
inbox: "list[bytes]" = []
seen = b""  # the digest of the last message, which the broker sends again at each login


def on_message(topic: bytes, message: bytes) -> None:
    global seen
    digest = hashlib.sha256(message).digest()
    if digest != seen:
        seen = digest
        inbox.append(message)


async def listen(seconds: int) -> None:
    """For that long, or until there is a new message."""
    with open("root.pem", "rb") as file:
        client = MQTTClient(NAME, BROKER, PORT, keepalive=KEEPALIVE, ssl=device.tls_context([file.read()]))
    client.set_callback(on_message)
    try:
        client.connect()
        client.subscribe(f"secrets/{NAME}")
        print("listening")
        for elapsed in range(0, seconds, PERIOD):
            if elapsed % (KEEPALIVE // 2) == 0:
                client.ping()
            client.check_msg()
            if inbox:
                break
            await asyncio.sleep(PERIOD)
        client.disconnect()
    finally:
        if client.sock:
            client.sock.close()


def store(message: bytes) -> None:
    try:
        password = device.decrypt(message, b"wifi-password")
    except Exception as error:
        print("refused a message:", error)
        return
    with open("wifi-password", "wb") as file:
        file.write(password)
    print("stored a new password")


async def main() -> None:
    while True:
        try:
            # A standalone Pico W with two keys has no room to renew or decrypt while our connection is open.
            seconds = await device.check(300) or 600
            await listen(seconds)
        except Exception as error:  # there may be no certificate, time or network yet
            print("not connected:", error)
        while inbox:
            store(inbox.pop(0))
        await asyncio.sleep(PERIOD)


asyncio.run(main())
