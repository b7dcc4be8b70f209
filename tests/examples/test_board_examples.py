"""The boards' examples, on MicroPython's unix port, against a real mosquitto that trusts only the root."""

import queue
import shutil

import paho.mqtt.client as paho
import pytest

from agent.device import Device
from tests.support import CACHE, ROOT, free_port, missing, pkenroll, umqtt
from tests.support.agent import invited
from tests.support.boards import CHIP_ID, bundle, provision_standalone, wait_until
from tests.support.boards import plug_in as plug_in
from tests.support.boards import power_on as power_on
from tests.support.ca import start_ca as start_ca
from tests.support.manual import code_blocks, commands, replaced, run_commands
from tests.support.servers import start_mosquitto as start_mosquitto

BOTH = ("p256", "ml-kem-768")
NAME = "sensor-1.plant.example"
QUICK = """
import asyncio, sys
sys.path.insert(0, ".")
_sleep = asyncio.sleep
asyncio.sleep = lambda seconds: _sleep(min(seconds, 0.2))
"""
WIFI = """
STA_IF = 0
class WLAN:
    __init__ = active = disconnect = connect = lambda *_: None
    isconnected = lambda _: True
"""
# What follows the guide's commands: the board starts, and later runs the guide's own lines.
POWER_ON = """
cd "$FLASH"
export MICROPYPATH=:.frozen:lib
micropython main.py > console &
until grep -q 'logged in' console; do kill -0 $!; sleep 0.2; done
kill $!
micropython -c "$LINES"
"""


@pytest.fixture
def run_example(tmp_path, power_on):
    (tmp_path / "umqtt").mkdir()
    for name, content in umqtt.files().items():
        (tmp_path / name).write_bytes(content)

    def run(name, broker, root=None):
        shutil.copy(root or broker.root, tmp_path / "root.pem")
        text = (ROOT / "examples" / name).read_text()
        text = text.replace("broker.plant.example", "127.0.0.1").replace("8883", str(broker.port))
        return power_on(tmp_path, bundle(BOTH, "https"), QUICK + text)

    return run


@pytest.fixture
def operator(tmp_path):
    """A Linux client of the broker, with a certificate from the same CA."""
    clients = []

    def connect(ca, broker):
        invited(tmp_path / "operator", ca, "operator.office.example").enroll()
        live = tmp_path / "operator/live/default"
        clients.append(client := paho.Client(paho.CallbackAPIVersion.VERSION2))
        client.tls_set(str(broker.root), str(live / "fullchain.pem"), str(live / "key.pem"))
        client.connect("127.0.0.1", broker.port)
        client.loop_start()
        return client

    yield connect
    for client in clients:
        client.disconnect()
        client.loop_stop()


def revoke_live(ca, state, key_type):
    serial = Device(state).slots[BOTH.index(key_type)].leaf().serial.hex()
    pkenroll("ca", "revoke", "--dir", ca.folder, "--serial", serial.removeprefix("00"))


def test_a_board_publishes_and_logs_in_with_its_new_pair_after_a_renewal(
    tmp_path, start_ca, start_mosquitto, run_example, operator
):
    ca = start_ca()
    state, broker = provision_standalone(tmp_path, ca, BOTH, NAME), start_mosquitto(ca.root)
    listener, readings = operator(ca, broker), queue.SimpleQueue()
    listener.on_message = lambda _client, _data, message: readings.put(message.payload)
    listener.subscribe("sensors/sensor-1/free-memory")
    board = run_example("mqtt_publish.py", broker)
    board.expect("logged in")
    assert int(readings.get(timeout=120)) > 0
    assert f"u'{NAME}'" in broker.log.read_text()
    wait_until(lambda: Device(state).chain("ml-kem-768"))

    # The board renews while its connection is open. A broker with the CRL would now refuse the old pair.
    first, logins = Device(state).chain(), board.output.count("logged in")
    revoke_live(ca, state, "p256")
    wait_until(lambda: Device(state).chain() != first)
    board.expect("logged in", logins + 1)
    board.process.kill()
    (tmp_path / "crl.pem").write_text(pkenroll("ca", "crl", "--dir", ca.folder).stdout)
    run_example("mqtt_publish.py", start_mosquitto(ca.root, tmp_path / "crl.pem")).expect("logged in")


def test_a_board_refuses_a_broker_from_another_root(tmp_path, start_ca, start_mosquitto, run_example):
    ca = start_ca()
    provision_standalone(tmp_path, ca, BOTH, NAME)
    broker = start_mosquitto(ca.root)
    board = run_example("mqtt_publish.py", broker, root=ca.root)
    board.expect("not correctly signed by the trusted CA")
    assert "logged in" not in board.output
    assert NAME not in broker.log.read_text()


def test_a_secret_reaches_the_board_through_the_broker(
    tmp_path, start_ca, start_mosquitto, run_example, operator, power_on
):
    ca = start_ca()
    state = provision_standalone(tmp_path, ca, BOTH, NAME)
    broker = start_mosquitto(ca.root, settings="log_type all")
    board = run_example("mqtt_secret.py", broker)
    board.expect("listening")
    wait_until(lambda: "PINGREQ from sensor-1" in broker.log.read_text())
    wait_until(lambda: Device(state).chain("ml-kem-768"))
    (tmp_path / "chain.pem").write_text(pkenroll("ca", "certificate", "--dir", ca.folder, NAME).stdout)
    (tmp_path / "secret").write_text("correct horse")
    options = ("--to", "chain.pem", "--trust", ca.root, "--id", NAME, "--info", "wifi-password")
    pkenroll("encrypt", *options, "--in", "secret", "--out", "message", cwd=tmp_path)
    message, sender = (tmp_path / "message").read_bytes(), operator(ca, broker)

    sender.publish("secrets/sensor-1", message[:-1] + bytes([message[-1] ^ 1]), retain=True)
    board.expect("refused a message")
    assert not (tmp_path / "wifi-password").exists()

    # It was written for the key that a renewal has since replaced.
    first = Device(state).chain("ml-kem-768")
    revoke_live(ca, state, "ml-kem-768")
    wait_until(lambda: Device(state).chain("ml-kem-768") != first)
    sender.publish("secrets/sensor-1", message, retain=True)
    board.expect("stored a new password")
    assert (tmp_path / "wifi-password").read_text() == "correct horse"
    wait_until(lambda: "listening" in board.output.partition("stored a new")[2])
    assert (board.output.count("refused a message"), board.output.count("stored a new")) == (1, 1)

    board.process.kill()
    setup = "from agent.device import start\ndevice, message = start(), open('message', 'rb').read()\n"
    script = setup + code_blocks("docs/secrets.md", "python")[0] + "print(password)"
    assert "correct horse" in power_on(tmp_path, bundle(BOTH, "https"), arguments=["-c", script]).wait()


def test_the_mqtt_guide_takes_a_board_to_its_broker(tmp_path, plug_in):
    board, port = plug_in(platform="rp2"), free_port()
    (tmp_path / "board.toml").write_text('architecture = "x64"\nnetwork = "wifi"')
    (board.folder / "lib/network.py").write_text(WIFI)
    broker = {"broker.plant.example": "localhost", "8883": port}
    (tmp_path / "examples").mkdir()
    example = "examples/mqtt_publish.py"
    (tmp_path / example).write_text(replaced((ROOT / example).read_text(), broker))
    loopback = dict.fromkeys(("ca.plant.example", "0.0.0.0"), "127.0.0.1") | {
        "ntp.plant.example": f"127.0.0.1:{free_port()}",
        f"listener {port}": f"listener {port} 127.0.0.1",
        "mosquitto -c": f"LD_LIBRARY_PATH={CACHE}/servers/libraries {CACHE}/servers/usr/sbin/mosquitto -c",
    }
    if not (CACHE / "servers/usr/sbin/mosquitto").exists():
        missing("mosquitto (make components)")
    variables = {"BOARD": "board.toml", "PORT": board.port, "FLASH": board.folder, "no_proxy": "*"}
    lines = replaced(code_blocks("docs/mqtt.md", "python")[0], broker)
    with umqtt.index() as index:
        script = replaced(commands("docs/mqtt.md"), broker | loopback | index)
        run_commands(script + POWER_ON, tmp_path, [8443], LINES=lines, **variables)
    assert (tmp_path / "mosquitto.log").read_text().count(f"k120, u'permanent-identifier:{CHIP_ID}'") == 2
    device = Device(str(board.folder / "pkenroll"))
    assert [slot.holder.algorithm.name for slot in device.slots] == list(BOTH)
    assert all(map(device.chain, BOTH))
