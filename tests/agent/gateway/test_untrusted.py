"""Stolen, lost and broken devices, and a gateway that is not to be trusted either."""

import asyncio
import json
import os
import socket

import pytest

from agent.core.acme import flow
from agent.core.acme.account import Account
from agent.core.acme.replies import Problem
from agent.core.acme.request import Request
from agent.core.acme.session import Session
from agent.core.holder.dialects import DIALECTS
from agent.core.holder.local import LocalHolder
from agent.core.link.responder import Responder
from agent.device import Device
from agent.gateway import fleet
from agent.gateway.errors import DeviceError
from agent.gateway.supervision.entitlement import check_order
from agent.host.clock import SystemClock
from agent.host.transport.https import Https
from agent.simulator.memory import MemoryDevice
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles.pem import read_certificates
from tests.support import program
from tests.support.link import LAST, Caller, SteppedClock, assert_leads_to, frame_in, line, shell_certificate

PUMP, VALVE = "dns:pump.sim.example", "dns:valve.sim.example"
ORDER = {"identifiers": [{"type": "dns", "value": "pump.sim.example"}], "popKey": "AAAA"}


def talk(simulation, responder):
    """Be a device on TCP until the gateway hangs up or reports a failure."""
    with socket.create_connection(simulation.gateway.address, 0.05) as connection:
        while not simulation.events("failed"):
            try:
                data = connection.recv(4096)
            except TimeoutError:
                continue
            if not data:
                return
            connection.sendall(asyncio.run(responder.feed(data)))


def impostor(name):
    return MemoryDevice([name], "p256", open_backend(None), None)


def test_a_stolen_link_key_cannot_order_another_devices_name(simulate):
    simulation = simulate()
    identity, key = fleet.credential(simulation.gateway.secret, "pump", [PUMP])
    talk(simulation, Responder(impostor(VALVE), identity, key, 256))
    assert "identifiers other than those of its link key" in simulation.wait_for("failed")["detail"]
    assert simulation.events("progress") == []


def test_a_stolen_link_key_cannot_pass_for_another_device(simulate):
    simulation = simulate()
    stolen = fleet.credential(simulation.gateway.secret, "pump", [PUMP])[1]
    for count, claim in enumerate([("pump", [VALVE]), ("valve", [PUMP])], 1):
        identity = fleet.credential(simulation.gateway.secret, *claim)[0]
        talk(simulation, Responder(impostor(claim[1][0]), identity, stolen, 256))
        assert "lacks that link key" in simulation.wait_for("rejected", count=count)["detail"]
    assert simulation.events("connected") == []


def test_a_gateway_serves_each_fleet_whose_secret_it_holds(simulate, tmp_path):
    second = fleet.new_secret(tmp_path / "second")
    simulation = simulate(gateway_settings={"fleet_secrets": ["fleet.secret", str(tmp_path / "second")]})
    simulation.add_device(link="serial")
    simulation.gateway.secret = second
    simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    simulation.gateway.secret = os.urandom(32)
    simulation.add_device(link="serial")
    assert "no such secret here" in simulation.wait_for("rejected")["detail"]


@pytest.mark.parametrize(
    "payload",
    [
        json.dumps(ORDER | {"identifiers": ORDER["identifiers"] + [{"type": "dns", "value": "b.example"}]}),
        json.dumps(ORDER | {"identifiers": []}),
        json.dumps(ORDER | {"Identifiers": [{"type": "dns", "value": "b.example"}]}),
        '{"identifiers":[{"type":"dns","value":"b.example"}],' + json.dumps(ORDER)[1:],
        json.dumps(ORDER).replace('"value"', '"value":"b.example","value"'),
        json.dumps(ORDER | {"profile": "ten-years"}),
        json.dumps(ORDER | {"replaces": "another.device"}),
        json.dumps(ORDER | {"notAfter": "2099-01-01T00:00:00Z"}),
        json.dumps(ORDER | {"popKey": {"a": 1}}),
        json.dumps([ORDER]),
        "[" * 60_000,
        "null",
    ],
    ids=range(12),
)
def test_an_order_with_anything_but_what_was_asked_for_is_not_signed(payload):
    check_order(json.dumps(ORDER, indent=1).encode(), [PUMP], DIALECTS["pk-01"], None, None)
    with pytest.raises(DeviceError):
        check_order(payload.encode(), [PUMP], DIALECTS["pk-01"], None, None)


@pytest.mark.parametrize(
    "entry", ["PUMP-7", "dns:Pump.sim.example.", " pump.sim.example\r", "permanent-identifier:007  # stolen"]
)
def test_a_lost_device_is_blocked_by_serial_or_name_without_a_restart(simulate, entry):
    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true)
    device = simulation.add_device(
        link="serial", serial="pump-7", identifiers=[PUMP, "permanent-identifier:007/1.2.3"]
    )
    simulation.wait_until_enrolled()
    chain = device.chain()
    simulation.gateway.blocked.write_text(f"# lost in transit\n{entry}\n")
    clock.settle()
    clock.advance(80 * 86400)
    assert simulation.wait_for("rejected", device, count=2)["detail"] == "it is blocked"
    assert len(simulation.events("connected")) == 1
    simulation.gateway.blocked.write_text("not a name\n")
    assert "line 1" in simulation.wait_for("warning", count=2)["detail"]
    assert device.chain() == chain


@pytest.mark.parametrize(
    "kind", ["forged", "other name", "other root", "altered", "odd name", "other key type"]
)
def test_a_chain_that_fails_the_check_is_replaced_on_the_next_connection(simulate, kind):
    simulation = simulate()
    device = simulation.add_device(link="serial", identifiers=[PUMP])
    simulation.wait_until_enrolled()
    leaf, issuer = device.chain()
    source = simulate() if kind == "other root" else simulation
    other = source.add_device(
        link="serial",
        key_type="p256" if kind == "other key type" else "ml-kem-768",
        identifiers=[VALVE if kind == "other name" else PUMP],
    )
    source.wait_until_enrolled()
    altered = leaf[:-1] + bytes([leaf[-1] ^ 1])
    bad = {"forged": [shell_certificate(device.device.key().spki)], "altered": [altered, issuer]}
    bad["odd name"] = [leaf.replace(b"\x55\x04\x03\x0c", b"\x55\x04\x03\x03", 1), issuer]
    device.power_off()
    device.device.commit(b"", bad.get(kind) or other.chain())
    device.power_on()
    assert simulation.wait_for("issued", device, count=2)["reason"] == "replacement"
    assert "its chain will be replaced" in simulation.events("warning", device)[0]["detail"]
    secret, ciphertext = assert_leads_to(device.chain(), simulation.ca.root).public_key().encapsulate()
    assert device.decapsulate(ciphertext) == secret


def test_the_ca_refuses_a_gateways_own_key_beside_a_real_devices_attestation(simulate):
    program("micropython")
    simulation = simulate()
    name = "permanent-identifier:0042"
    board = simulation.add_device("micropython", "tcp", identifiers=[name], powered=False)
    identity, key = fleet.credential(simulation.gateway.secret, board.serial, [name])
    caller = Caller(Responder(Device(str(board.flash / "pkenroll")), identity, key, 256), key)
    caller.ask("begin", "pk-01")

    class OwnKey(LocalHolder):
        async def attest(self, key_authorization):
            return caller.ask("attest", key_authorization)[1]

    store, backend = impostor(name), open_backend(None)
    session = Session(simulation.ca.url, Https(read_certificates(simulation.ca.root)), SystemClock())
    account = Account(session, backend.generate(algorithm("p256")))
    holder = OwnKey([name], algorithm("ml-kem-768"), backend, store)
    with pytest.raises(Problem, match=r"(?i)key.*badAttestationStatement"):
        asyncio.run(flow.enroll(account, holder, Request(attest=True)))
    assert store.chain() == []
    board.power_on()
    simulation.wait_until_enrolled()


@pytest.mark.parametrize(
    ("greeting", "complaint"),
    [
        (b"\xa1\x01\x02" + bytes(16), "version 2 of the link"),
        (b"\xa1\x01\x01" + bytes(16), "cannot be read"),
        (b"\x81" * 3000, "cannot be read"),
        (b"", "empty"),
    ],
    ids=range(4),
)
def test_a_greeting_that_is_not_ours_is_rejected_with_the_reason(simulate, greeting, complaint):
    simulation = simulate()

    class Stranger:
        async def feed(self, data):
            return line(b"#<", LAST, frame_in(data)[1], greeting)

    talk(simulation, Stranger())
    assert complaint in simulation.wait_for("rejected")["detail"]


def test_a_devices_last_error_is_reported_as_plain_text(simulate):
    simulation = simulate()
    device = impostor(PUMP)
    device.error = "flash\x1b[2J is\nfull"

    def fail(record):
        raise OSError(28, "No space left on device")

    device.stage = fail
    talk(simulation, Responder(device, *fleet.credential(simulation.gateway.secret, "pump", [PUMP]), 256))
    assert simulation.wait_for("reported")["detail"] == "flash?[2J is full"
    assert "No space left on device" in simulation.wait_for("failed")["detail"]


def test_a_device_that_keeps_no_certificate_must_wait_for_the_sixth(simulate):
    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true)
    device = simulation.add_device(link="serial", powered=False)
    device.device.commit = lambda record, chain: None
    for count in range(1, 6):
        device.power_on()
        simulation.wait_for("issued", count=count)
    assert "5 orders in a row" in simulation.wait_for("warning", device)["detail"]
    device.power_on()
    simulation.wait_for("connected", count=6)
    simulation.wait_until_enrolled([simulation.add_device(link="serial")])
    assert len(simulation.events("issued", device)) == 5
    clock.advance(60)
    simulation.wait_for("issued", device, count=6)


@pytest.mark.parametrize("finishes", [True, False])
def test_showing_a_good_chain_between_orders_does_not_lift_the_ration(simulate, finishes):
    simulation = simulate(clock=SteppedClock())
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    memory, good = device.device, device.chain()
    if not finishes:
        memory.attests = False
    for count in range(1, 5):
        for chain, outcome in ((good, "current"), ([], "issued" if finishes else "failed")):
            device.power_off()
            memory.commit(b"", chain)
            device.power_on()
            simulation.wait_for(outcome, count=count + (outcome == "issued"))
    assert "5 orders in a row" in simulation.wait_for("warning", device)["detail"]


def test_a_recorded_greeting_or_an_altered_reply_is_rejected(simulate):
    simulation = simulate()
    responder = Responder(impostor(PUMP), *fleet.credential(simulation.gateway.secret, "pump", [PUMP]), 256)
    said = []

    class Meddler:
        async def feed(self, data):
            kind, sequence, body = frame_in(await responder.feed(data))
            said.append(body)
            return line(b"#<", kind, sequence, body.replace(b"p256", b"p384"))

    class Recording:
        async def feed(self, data):
            return line(b"#<", LAST, frame_in(data)[1], said[0])

    talk(simulation, Meddler())
    assert "not authentic" in simulation.wait_for("rejected")["detail"]
    talk(simulation, Recording())
    assert "lacks that link key" in simulation.wait_for("rejected", count=2)["detail"]
    assert simulation.events("connected") == []


def test_a_chain_that_the_device_cannot_read_back_is_replaced(simulate):
    simulation = simulate()
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    once = [device.chain()]
    device.device.chain = once.pop  # enough for the status
    device.power_on()
    assert simulation.wait_for("issued", count=2)["reason"] == "replacement"


def test_a_chain_that_changes_while_it_is_read_is_read_again(simulate):
    simulation = simulate()
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    chain = device.chain()
    earlier = [[b"another leaf", chain[1]]]
    device.device.chain = lambda: earlier.pop() if earlier else chain
    device.power_on()
    simulation.wait_for("current")
    assert simulation.events("disconnected")[-1]["detail"] == "its chain changed"
    assert len(simulation.events("connected")) == 3
