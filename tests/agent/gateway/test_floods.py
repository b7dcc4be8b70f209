"""Strangers in numbers, and output that nobody reads."""

import asyncio
import contextlib
import fcntl
import json
import os
import socket
import subprocess

import pytest

from agent.gateway import repeats
from agent.gateway.service import allow_files
from agent.gateway.transport import tcp
from agent.gateway.transport.channel import Timing
from pkenroll.cli import line_writer
from tests.support import free_port, program, wait_for_port
from tests.support.link import LAST, Service, frame_in, line, wait_until

PATIENT = Timing(greeting=3600, silence=3600)


def connect(address, source="127.0.0.2"):
    return socket.create_connection(address, 120, (source, 0))


def be_rejected(address, source="127.0.0.2"):
    with connect(address, source) as connection, connection.makefile("rb") as stream:
        connection.sendall(line(b"#<", LAST, frame_in(stream.readline())[1], os.urandom(20)))
        stream.read()


def is_greeted(connection):
    with contextlib.suppress(BlockingIOError):
        return bool(connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT))


@pytest.mark.slow
def test_while_one_address_holds_every_connection_that_it_can_another_enrolls(simulate, monkeypatch):
    monkeypatch.setattr(tcp, "STRANGER_GRACE", 1)
    allow_files(4096)
    simulation = simulate(timing=PATIENT, gateway_settings={"max_connections": 4})
    with contextlib.ExitStack() as stack:
        silent = [stack.enter_context(connect(simulation.gateway.address)) for _ in range(700)]
        simulation.wait_until_enrolled([simulation.add_device()])
        for connection in silent:
            connection.setblocking(False)
        assert sum(map(bool, map(is_greeted, silent))) < 400  # it did not wait behind them
        assert simulation.status()["unauthenticated"] <= 4 + 512
    assert simulation.events("warning")[1]["detail"].startswith("127.0.0.2 holds ")
    wait_until(lambda: simulation.status()["unauthenticated"] == 0)


def test_a_slow_device_keeps_its_time_while_another_address_floods(simulate, monkeypatch):
    monkeypatch.setattr(tcp, "MAX_STRANGERS", 5)
    monkeypatch.setattr(tcp, "STRANGER_GRACE", 0.05)
    address = simulate(timing=PATIENT).gateway.address
    with connect(address, "127.0.0.3") as slow, contextlib.ExitStack() as stack:
        assert slow.recv(4096)
        assert [stack.enter_context(connect(address)) for _ in range(20)][-1].recv(1)
        slow.setblocking(False)
        assert is_greeted(slow) is not False  # which would be the end of the stream


@pytest.mark.slow
def test_a_whole_fleet_behind_one_address_is_served_and_none_is_dropped(simulate, monkeypatch):
    monkeypatch.setattr(tcp, "MAX_STRANGERS", 2)
    monkeypatch.setattr(tcp, "STRANGER_GRACE", 3600)
    simulation = simulate(timing=PATIENT, gateway_settings={"max_connections": 31})
    for _ in range(30):
        simulation.add_device(key_type="p256", attest=False)
    simulation.wait_until_enrolled()
    assert [len(simulation.events(kind)) for kind in ("connected", "disconnected", "warning")] == [30, 0, 1]


def test_one_ipv6_network_is_one_source():
    hosts = ["2001:db8::1", "2001:db8::2:3", "2001:db8:0:1::1", "::ffff:192.0.2.1", "192.0.2.1", "fe80::1%lo"]
    networks = ["2001:db8::/64"] * 2 + ["2001:db8:0:1::/64"] + ["192.0.2.1"] * 2 + ["fe80::/64"]
    assert list(map(tcp.source_of, hosts)) == networks


@pytest.mark.slow
def test_it_goes_on_enrolling_and_obeys_sigterm_when_nothing_reads_its_output(simulate):
    simulation = simulate()
    simulation.gateway.stop()
    reading, writing = os.pipe()
    os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)))
    command = [program("pkenroll"), "gateway", "--config", simulation.gateway.config]
    gateway = subprocess.Popen(command, stdout=writing, stderr=writing)
    try:
        for _ in range(2):
            wait_until(simulation.add_device(link="serial").chain)
        gateway.terminate()
        assert gateway.wait(60) == 0
    finally:
        gateway.kill()
        os.close(reading)
        os.close(writing)


def test_a_reader_that_returns_is_told_how_many_lines_it_lost(monkeypatch):
    monkeypatch.setattr(line_writer, "MAX_BACKLOG", 100)
    reading, writing = os.pipe()
    filling = os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)))
    writer = line_writer.LineWriter(writing, lambda count: f"lost {count}")
    kept = [text for text in map("{:09}".format, range(1000)) if writer.write(text)]
    with open(reading, "rb") as stream:
        stream.read(filling)
        seen, lost = [], 0
        while len(seen) + lost < 1000:
            word, _, count = stream.readline().decode().strip().partition(" ")
            seen, lost = (seen, lost + int(count)) if count else ([*seen, word], lost)
    os.close(writing)
    assert (seen, len(kept) <= 11) == (kept, True)


@pytest.mark.slow
def test_a_stream_of_strangers_is_summed_up_and_hides_nobody_else(simulate, tmp_path):
    address = ("127.0.0.1", free_port())
    simulation = simulate(gateway_settings={"listen": f"127.0.0.1:{address[1]}"})
    simulation.gateway.stop()
    with Service(tmp_path, "gateway", "gateway", "--config", simulation.gateway.config) as gateway:
        wait_for_port(address[1], gateway.process)
        for _ in range(200):
            be_rejected(address)
        be_rejected(address, "127.0.0.3")
        wait_until(simulation.add_device(link="serial").chain)
        assert gateway.stop() == 0
    rejected = [result for result in gateway.results() if result["event"] == "rejected"]
    assert sum(result.get("repeats", 1) for result in rejected) == 201
    assert len(rejected) < 20
    assert len(gateway.logs()) < 30
    assert "127.0.0.3" in json.dumps(rejected)


def test_strangers_from_many_addresses_make_a_bounded_number_of_lines():
    async def periods():
        shown = []
        summed = repeats.RepeatFilter(shown.append)
        for size in (5000, 5000, 0, 1):
            for number in range(size):
                summed(
                    {"event": "rejected", "line": f"tcp://192.0.2.{number % 250}:{number}", "detail": number}
                )
            summed.flush()
            yield len(shown), sum(event.get("repeats", 1) for event in shown)
            shown.clear()

    async def collect():
        return [each async for each in periods()]

    assert asyncio.run(collect()) == [(21 * 11, 5000), (21, 5000), (0, 0), (1, 1)]
