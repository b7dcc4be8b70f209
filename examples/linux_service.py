"""A Linux service that publishes to an MQTT broker over mutual TLS, and reconnects after each renewal.

    python linux_service.py STATE_DIR ROOTS_FILE HOST PORT [SECONDS]

It needs paho-mqtt. `pkenroll run` keeps the certificate renewed; with `--group`, this can be another user.
"""

import os
import sys
import time
from pathlib import Path

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

import pkenroll


def publish_until_renewed(state: Path, roots: Path, host: str, port: int, interval: float) -> None:
    live = state / "live" / "default"
    pair = live.resolve()  # the link leads to another folder after each renewal
    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.tls_set_context(pkenroll.tls_context(state, trust=roots))
    client.connect(host, port)
    client.loop_start()
    try:
        while live.resolve() == pair:
            client.publish("readings/load", str(os.getloadavg()[0]))
            time.sleep(interval)
    finally:
        client.disconnect()
        client.loop_stop()


def main(state: str, roots: str, host: str, port: str, interval: str = "10") -> None:
    while True:
        try:
            publish_until_renewed(Path(state), Path(roots), host, int(port), float(interval))
        except (OSError, pkenroll.EnrollError) as error:  # the broker is away, or the device not yet enrolled
            print(error, file=sys.stderr)
            time.sleep(float(interval))


if __name__ == "__main__":
    main(*sys.argv[1:])
