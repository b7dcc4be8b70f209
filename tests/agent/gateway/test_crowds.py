"""Many devices at once, and neighbours that are slow, dead or babbling."""

import asyncio
import collections
import contextlib
import os
import socket
import threading
import time

from agent.core.acme.session import Session
from agent.gateway.account.accounts import GatewayAccount
from agent.gateway.supervision import retry_state
from agent.gateway.transport import lines, tcp
from agent.gateway.transport.channel import Timing
from agent.gateway.transport.lines import Line
from agent.host.transport.https import Https
from tests.support.link import LAST, MORE, SteppedClock, frame_in, line, wait_until


def test_a_fleet_is_queued_within_the_bound_and_shares_connections_and_nonces(simulate, monkeypatch):
    methods, clients, send, request = [], set(), Session._send, Https.request
    monkeypatch.setattr(Session, "_send", lambda s, method, *a: methods.append(method) or send(s, method, *a))
    monkeypatch.setattr(Https, "request", lambda s, *a: clients.add(s) or request(s, *a))
    timing = Timing(slow=600)
    simulation = simulate(gateway_settings={"max_orders": 3}, timing=timing)
    devices = [simulation.add_device() for _ in range(40)]
    simulation.wait_until_enrolled()
    ordering, most = set(), 0
    for event in simulation.events():
        if event["event"] in ("progress", "issued"):
            (ordering.add if event["event"] == "progress" else ordering.discard)(event["device"])
        most = max(most, len(ordering))
    assert 2 <= most <= 3
    assert methods.count("HEAD") <= 3
    (pools,) = [manager.pools for client in clients for manager in client._pools.values()]
    assert sum(pools[key].num_connections for key in pools.keys()) <= 3  # noqa: SIM118 (it cannot be iterated)

    chains = [device.chain() for device in devices]
    simulation.gateway.stop()
    simulation.gateway.start()
    simulation.wait_for("current", count=40)
    assert [device.chain() for device in devices] == chains
    assert len(simulation.events("issued")) == 40
    assert simulation.events("failed") == []


def test_a_device_that_dies_in_mid_order_gives_up_its_place(simulate):
    timing = Timing(slow=0.2, silence=3600, request=3600, scan=0.1)
    simulation = simulate(gateway_settings={"max_orders": 1}, timing=timing)
    dead = simulation.add_device(link="serial", powered=False)
    dead.cable.tap = lambda text: b"" if simulation.events("progress", dead) else text
    dead.power_on()
    simulation.wait_for("progress", dead)
    simulation.wait_until_enrolled([simulation.add_device(link="serial")])
    assert dead.chain() == []
    assert simulation.events("disconnected") == []


def test_a_device_that_dies_in_the_queue_takes_no_place(simulate, monkeypatch):
    held, unanswered, account = [], [], GatewayAccount.url

    async def hold_up_the_first_order(issuer):
        held.append(issuer)
        while not unanswered:
            await asyncio.sleep(0.01)
        return await account(issuer)

    def die_once_connected(text):
        if not simulation.events("connected", dead):
            return text
        unanswered.append(text)
        return b""

    monkeypatch.setattr(GatewayAccount, "url", hold_up_the_first_order)
    timing = Timing(slow=0.5, poll=0.05, silence=3600, request=3600, scan=0.1)
    simulation = simulate(gateway_settings={"max_orders": 1}, timing=timing)
    first, dead = simulation.add_device(link="serial"), simulation.add_device(link="serial", powered=False)
    dead.cable.tap = die_once_connected
    wait_until(lambda: held)
    dead.power_on()
    simulation.wait_until_enrolled([first])
    simulation.wait_until_enrolled([simulation.add_device(link="serial")])
    assert dead.chain() == []


def test_ports_that_hang_while_opening_keep_no_other_shut(simulate, monkeypatch):
    release, hanging, real = threading.Event(), [], lines._open

    def open_port(name, options):
        if "hangs" in name:
            hanging.append(name)
            release.wait()
        return real(name, options)

    monkeypatch.setattr(lines, "_open", open_port)
    simulation = simulate()
    try:
        for number in range(40):
            (simulation.gateway.ports / f"hangs-{number}").touch()
        wait_until(lambda: hanging)
        simulation.wait_until_enrolled([simulation.add_device(link="serial")])
    finally:
        release.set()


def test_a_babbling_line_delays_no_other_and_is_read_slowly(simulate, monkeypatch):
    simulation = simulate(timing=Timing(greeting=3600, silence=3600))
    taken, read, start = collections.Counter(), Line.read, time.monotonic()

    async def counting_read(self):
        data = await read(self)
        taken[self.name] += len(data)
        return data

    def babble():
        with contextlib.suppress(OSError):
            while True:
                connection.sendall((line(b"#<", 9, 0) + os.urandom(20)) * 1000)

    monkeypatch.setattr(Line, "read", counting_read)
    with socket.create_connection(simulation.gateway.address) as connection:
        name = f"tcp://127.0.0.1:{connection.getsockname()[1]}"
        threading.Thread(target=babble).start()
        wait_until(lambda: taken[name] > 80_000)
        simulation.wait_until_enrolled([simulation.add_device()])
        connection.shutdown(socket.SHUT_RDWR)
    assert taken[name] < 80_000 + 82_000 * (time.monotonic() - start)


def is_closed(connection):
    with contextlib.suppress(ConnectionError):
        while connection.recv(4096):
            pass
    return True


def test_connections_that_never_authenticate_make_way_for_a_device(simulate, monkeypatch):
    monkeypatch.setattr(tcp, "MAX_STRANGERS", 5)
    monkeypatch.setattr(tcp, "STRANGER_GRACE", 0.5)
    simulation = simulate(timing=Timing(greeting=3600, silence=3600))
    with contextlib.ExitStack() as stack:
        silent = [
            stack.enter_context(socket.create_connection(simulation.gateway.address)) for _ in range(12)
        ]
        simulation.wait_until_enrolled([simulation.add_device()])
        assert all(map(is_closed, silent[:8]))


def test_a_stranger_has_limited_time_and_may_send_little(simulate):
    with socket.create_connection(simulate(timing=Timing(greeting=0.2)).gateway.address) as connection:
        assert is_closed(connection)
    simulation, chunks = simulate(timing=Timing(resend=60)), 0
    with socket.create_connection(simulation.gateway.address) as connection:
        for text in connection.makefile("rb"):
            connection.sendall(line(b"#<", MORE, frame_in(text)[1], bytes(1000)))
            chunks += 1
    assert chunks == 5
    assert "longer than 4096 bytes" in simulation.wait_for("rejected")["detail"]


def test_beyond_max_connections_a_device_waits_and_is_not_dropped(simulate):
    simulation = simulate(gateway_settings={"max_connections": 1})
    first = simulation.add_device()
    simulation.wait_until_enrolled()
    second = simulation.add_device()
    assert "full at 1 connections" in simulation.wait_for("warning", count=2)["detail"]
    assert second.chain() == []
    first.power_off()
    simulation.wait_until_enrolled([second])


def test_a_device_that_connects_again_ends_its_old_connection(simulate):
    simulation = simulate()
    device = simulation.add_device(link="serial", serial="twin", attest=False)
    simulation.wait_until_enrolled()
    device.cable.tap = lambda text: b""
    del simulation.devices["twin"]
    simulation.add_device(serial="twin", attest=False)
    assert simulation.wait_for("disconnected")["detail"] == "it connected again"
    assert simulation.wait_for("connected", count=2)["line"].startswith("tcp://")


def test_an_idle_device_is_polled_so_its_errors_and_its_death_are_noticed(simulate):
    simulation = simulate(timing=Timing(poll=0.05, silence=3, scan=0.1))
    device = simulation.add_device(link="serial")
    simulation.wait_until_enrolled()
    device.device.error = "the sensor is wet"
    assert simulation.wait_for("reported", device)["detail"] == "the sensor is wet"
    device.power_off()
    assert simulation.wait_for("disconnected", device)["detail"] == "it stopped answering"
    assert len(simulation.events("reported")) == 1


def test_failures_back_off_and_reconnecting_skips_no_wait(simulate):
    clock = SteppedClock()
    simulation = simulate(clock=clock, ca_clock=clock.true)
    device = simulation.add_device(link="serial", identifiers=["dns:uninvited.example"])
    for count in range(1, 12):
        delay = simulation.wait_for("failed", count=count)["retry_in"]
        assert min(60 << count - 1, 6 * 3600) // 2 <= delay <= min(60 << count - 1, 6 * 3600)
        clock.settle()
        if count == 3:
            device.power_on()
            simulation.wait_for("connected", count=2)
        clock.advance(delay - 1)
        assert len(simulation.events("failed")) == count
        clock.advance(1)


def test_a_device_that_restarts_at_every_order_is_backed_off_and_absent_ones_are_forgotten(
    simulate, monkeypatch
):
    monkeypatch.setattr("agent.gateway.supervision.supervisor.MAX_INTERRUPTIONS", 2)
    monkeypatch.setattr(retry_state, "MAX_ABSENT", 0)
    simulation = simulate()
    device = simulation.add_device(link="serial", powered=False)

    def crash_on_begin(text):
        if frame_in(text)[0] == LAST and b"begin" in frame_in(text)[2]:
            device.reset()
            return b""
        return text

    device.cable.tap = crash_on_begin
    device.power_on()
    simulation.wait_for("connected", count=5)
    assert simulation.events("failed") == []
    monkeypatch.setattr(retry_state, "MAX_ABSENT", 1)
    assert "the link keeps breaking" in simulation.wait_for("failed")["detail"]
