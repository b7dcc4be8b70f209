"""One address takes all that it can get. Every address here is on loopback."""

import contextlib
import socket
import ssl
import threading

import pytest

from authority.pki import publickeys
from authority.server import admission
from tests.support import free_port
from tests.support.ca_client import Client, Key, member, race, until

GREEDY = "127.0.0.2"


def connect_from(ca, source, stage):
    stream = socket.create_connection(("127.0.0.1", ca.port), 60, (source, 0))
    try:
        if stage != "connected":
            stream = ssl.create_default_context(cafile=ca.root).wrap_socket(
                stream, server_hostname="127.0.0.1"
            )
        if stage == "answered":
            stream.sendall(b"HEAD /new-nonce HTTP/1.1\r\n\r\n")
            stream.recv(4096)
    except OSError:
        stream.close()
    return stream


def reports(caplog):
    return [record.fields for record in caplog.records if record.message == "connections_dropped"]


@pytest.mark.parametrize("stage", ["connected", "shaken hands", "answered"])
def test_while_one_address_holds_every_connection_another_enrolls(start_ca, name, caplog, stage):
    ca = start_ca("[limits]\nconnections = 20")
    with contextlib.ExitStack() as held:
        for _ in range(25):
            held.enter_context(connect_from(ca, GREEDY, stage))
        until(lambda: reports(caplog))
        client = member(ca, name)
        for _ in range(10):
            held.enter_context(connect_from(ca, GREEDY, stage))
        before = client.connection.sock
        assert client.enroll(name)
        assert client.connection.sock is before
    ((report),) = reports(caplog)
    assert (report["address"], report["held"]) == (GREEDY, 20)


def test_connections_to_the_crl_port_count_against_the_same_limit(start_ca, name, caplog):
    """Or the process would run out of files before it dropped one."""
    port = free_port()
    ca = start_ca(f'crl_listen = "127.0.0.1:{port}"\n[limits]\nconnections = 20')
    with contextlib.ExitStack() as held:
        for _ in range(20):
            stream = held.enter_context(socket.create_connection(("127.0.0.1", port), 60, (GREEDY, 0)))
            stream.sendall(b"HEAD /crl/1.crl HTTP/1.1\r\n\r\n")
            assert stream.recv(4096)
        assert member(ca, name).enroll(name)
    assert [report["address"] for report in reports(caplog)] == [GREEDY]


def test_a_fleet_behind_one_address_may_use_every_connection(start_ca, name, monkeypatch, caplog):
    monkeypatch.setattr(admission, "MAX_SILENT", 2)
    ca = start_ca("[limits]\nconnections = 20")
    first = member(ca, "*.plant.example")
    fleet = [first, *(first.twin() for _ in range(19))]
    assert all(each.enroll(f"{number}.{name}") for number, each in enumerate(fleet))
    assert reports(caplog) == []


def test_an_address_keeps_only_so_many_silent_connections_and_its_oldest_gives_way(
    start_ca, monkeypatch, caplog
):
    monkeypatch.setattr(admission, "MAX_SILENT", 3)
    monkeypatch.setattr(admission, "GRACE_SECONDS", 3600)
    ca = start_ca()
    with contextlib.ExitStack() as held:
        silent = [held.enter_context(connect_from(ca, "127.0.0.1", "connected")) for _ in range(4)]
        assert silent[3].recv(1) == b""
        assert "no request" in reports(caplog)[0]["reason"]
        monkeypatch.setattr(admission, "GRACE_SECONDS", 0)
        assert Client(ca.url, ca.root).directory
        assert silent[0].recv(1) == b""


def test_many_addresses_with_one_silent_connection_each_give_way_and_are_forgotten(monkeypatch):
    monkeypatch.setattr(admission, "GRACE_SECONDS", 0)
    gate, dropped = admission.Admission(2), []
    busy, silent = gate.admit("a"), gate.admit("b")
    gate.heard(busy)
    silent.drop = lambda: dropped.append("b")
    late = gate.admit("c")
    gate.heard(late)
    assert (dropped, gate.admit("d")) == (["b"], None)
    for slot in (busy, silent, late):
        gate.leave(slot)
    assert all(gate.admit("e") for _ in range(2))


def test_an_address_that_fills_the_queue_of_requests_does_not_turn_another_away(new_ca, name, monkeypatch):
    ca = new_ca("[limits]\nwaiting_requests = 1")
    client, entered, released = member(ca, name), threading.Event(), threading.Event()

    def stall(_key):
        entered.set()
        released.wait(60)
        return bytes(32), bytes(768)

    def visit():
        entered.wait(60)
        with connect_from(ca, GREEDY, "shaken hands") as stream:
            stream.sendall(b"GET /directory HTTP/1.1\r\n\r\n")
            answer = stream.recv(12)
        released.set()
        return answer

    monkeypatch.setattr(publickeys.PublicKey, "encapsulate", stall)
    assert race(lambda: client.order(name, key=Key("ml-kem-512")), visit)[1] == b"HTTP/1.1 200"
