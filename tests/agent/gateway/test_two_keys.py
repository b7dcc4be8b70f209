"""Devices with a signing key and a KEM key, and release 0.1.0 at either end of the link."""

import json
import random
import select
import subprocess

import cbor2
import pytest

from agent.gateway.errors import Rejected
from agent.gateway.supervision import remote
from tests.support import program, released
from tests.support.link import LAST, Service, SteppedClock, assert_leads_to, frame_in, wait_until

BOTH = ("p256", "ml-kem-768")
DAY = 86400

RELEASED_BOARD = """
import json
from agent.simulator import Simulation

with Simulation(sys.argv[1]) as simulation:
    simulation.gateway.stop()
    board = simulation.add_device("micropython", "serial")
    print(simulation.gateway.config, flush=True)
    sys.stdin.readline()
    print(json.dumps([each.hex() for each in board.chain()]))
"""


def key_types(simulation, kind):
    return [event["key_type"] for event in simulation.events(kind)]


def test_each_key_gets_its_certificate_and_is_renewed_by_itself(simulate):
    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "30d"')
    device = simulation.add_device(link="serial", key_type=BOTH)
    simulation.wait_until_enrolled()
    clock.settle(2)
    assert simulation.wait_for("connected")["key_types"] == list(BOTH)
    signing = device.chain("p256")
    simulation.revoke(simulation.events("issued")[1])
    clock.advance(DAY)
    assert simulation.wait_for("issued", count=3)["key_type"] == "ml-kem-768"
    clock.settle(2)
    assert device.chain("p256") == signing
    clock.advance(23 * DAY)
    simulation.wait_for("issued", count=5)
    assert key_types(simulation, "issued") == [*BOTH, "ml-kem-768", *BOTH]
    leaf = assert_leads_to(device.chain("ml-kem-768"), simulation.ca.root)
    secret, ciphertext = leaf.public_key().encapsulate()
    assert device.decapsulate(ciphertext) == secret
    assert len(simulation.events("connected")) == 1


@pytest.mark.parametrize("broken", [0, 1])
def test_a_key_that_fails_does_not_hold_up_the_other(simulate, broken):
    def fail(record):
        raise OSError(28, "No space left on device")

    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true, ca_settings='lifetime = "30d"')
    device = simulation.add_device(link="serial", key_type=BOTH, powered=False)
    device.device.slots[broken].stage = fail
    device.power_on()
    simulation.wait_for("issued")
    clock.settle(2)
    clock.advance(23 * DAY)
    assert simulation.wait_for("issued", count=2)["reason"] == "renewal"
    assert simulation.wait_for("failed", count=2)["failures"] == 2
    assert set(key_types(simulation, "issued")) == {BOTH[1 - broken]}
    assert set(key_types(simulation, "failed")) == {BOTH[broken]}


def test_a_key_whose_order_restarts_the_device_does_not_hold_up_the_other(simulate, monkeypatch):
    monkeypatch.setattr("agent.gateway.supervision.supervisor.MAX_INTERRUPTIONS", 10**9)
    simulation = simulate()
    device = simulation.add_device(link="serial", key_type=BOTH, powered=False)

    def crash_on_the_first_keys_begin(text):
        kind, _, data = frame_in(text)
        if kind == LAST and b"#>" in text and b"begin" in data and 4 not in cbor2.loads(data[:-16]):
            device.reset()
            return b""
        return text

    device.cable.tap = crash_on_the_first_keys_begin
    device.power_on()
    assert simulation.wait_for("issued")["key_type"] == "ml-kem-768"


def test_a_key_of_an_unknown_type_fails_alone(simulate, monkeypatch):
    parse = remote.parse_status
    monkeypatch.setattr(remote, "parse_status", lambda reply: parse(reply | {6: [{1: "hqc-128"}]}))
    simulation = simulate()
    simulation.wait_until_enrolled([simulation.add_device(link="serial")])
    assert "does not know hqc-128 keys" in simulation.wait_for("failed")["detail"]


def test_the_second_keys_order_is_checked_like_the_first(simulate):
    simulation = simulate()
    device = simulation.add_device(link="serial", key_type=BOTH, attest=False, powered=False)
    device.device.slots[1].holder._identifiers = [("dns", "valve.sim.example")]
    device.power_on()
    assert "other than those of its link key" in simulation.wait_for("failed")["detail"]
    assert set(key_types(simulation, "progress")) == {"p256"}


def test_any_status_is_read_or_rejected():
    chance, outcomes = random.Random(14), set()
    values = [None, True, -1, 0, 1, 7, "p256", b"", bytes(32), [], {}, [None], [{1: "p256"}] * 5, [{1: 5}]]
    for _ in range(5000):
        reply = {1: "p256"} | {chance.randrange(9): chance.choice(values) for _ in range(chance.randrange(4))}
        try:
            outcomes.add(len(remote.parse_status(reply).keys))
        except Rejected:
            outcomes.add("rejected")
    assert outcomes == {1, 2, "rejected"}


def test_a_released_board_enrolls_with_this_gateway(tmp_path):
    program("micropython")
    command = released.python(RELEASED_BOARD, tmp_path / "old")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as old:
        with Service(tmp_path, "gateway", "gateway", "--config", old.stdout.readline().strip()) as gateway:
            (result,) = wait_until(gateway.results)
        chain = json.loads(old.communicate("\n")[0])
    assert (result["event"], result["key_type"]) == ("issued", "ml-kem-768")
    leaf = assert_leads_to(list(map(bytes.fromhex, chain)), tmp_path / "old/ca/root.pem")
    assert leaf.serial_number == int(result["certificate_serial"], 16)


def test_a_released_gateway_looks_after_the_first_key_and_this_one_adds_the_second(simulate):
    program("micropython")
    simulation = simulate()
    simulation.gateway.stop()
    board = simulation.add_device("micropython", "serial", BOTH)
    command = released.command("gateway", "--config", simulation.gateway.config)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as old:
        try:
            assert select.select([old.stdout], [], [], 120)[0], simulation.events()[-1]
            result = json.loads(old.stdout.readline())
        finally:
            old.terminate()
    assert (result["event"], result["key_type"]) == ("issued", "p256")
    first = board.chain("p256")
    assert_leads_to(first, simulation.ca.root)
    assert board.chain("ml-kem-768") == []
    simulation.gateway.start()
    simulation.wait_until_enrolled()
    assert (key_types(simulation, "issued"), board.chain("p256")) == (["ml-kem-768"], first)
