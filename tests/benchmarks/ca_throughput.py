"""Certificates per second: our CA, durable, beside Pebble (in memory) and acme2certifier.

Run: python -m tests.benchmarks.ca_throughput [SECONDS]

One client drives every server with the same P-256 CSRs, from several accounts at once. Names are invited
on our CA; the peers skip validation. The client shares the machine, so each server's processor time for a
certificate is shown too (Linux only). Each row is the best of several rounds, taken in turn.
"""

import contextlib
import functools
import os
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from tests.support.ca import Ca, ca_process
from tests.support.ca_acme2certifier import acme2certifier
from tests.support.ca_client import Client, Key, b64, race
from tests.support.pebble import Pebble
from tests.support.postgres import Postgres

ACCOUNTS = 8
ROUNDS = 3
POLL_SECONDS = 0.002


def issue(client, name, request):
    """As few requests as the server allows."""

    def settled(order, waiting):
        while order["status"] == waiting:
            order = client.post(url).json
            time.sleep(POLL_SECONDS if order["status"] == waiting else 0)
        return order

    response = client.ask(name)[0]
    url, order = response.headers["Location"], response.json
    if order["status"] == "pending":
        for challenge in client.post(order["authorizations"][0]).json["challenges"]:
            if challenge["type"] == "http-01" and challenge["status"] == "pending":
                client.post(challenge["url"], {})
        order = settled(order, "pending")
    order = settled(client.post(order["finalize"], {"csr": request}).json, "processing")
    assert client.post(order["certificate"]).body.startswith(b"-----BEGIN CERTIFICATE")


def drive(client, name, seconds):
    request, count, end = b64(Key().csr(name)), 0, time.monotonic() + seconds
    while time.monotonic() < end:
        issue(client, name, request)
        count += 1
    return count


def processor_seconds(*markers):
    """Of every process below this one whose command line holds one of the markers."""
    total, pending = 0, [os.getpid()]
    while pending:
        process = Path(f"/proc/{pending.pop()}")
        with contextlib.suppress(OSError):
            pending += [pid for task in process.glob("task/*/children") for pid in task.read_text().split()]
            if any(marker in (process / "cmdline").read_text() for marker in markers):
                total += sum(map(int, (process / "stat").read_text().rpartition(")")[2].split()[11:13]))
    return total / os.sysconf("SC_CLK_TCK")


def measure(server, seconds):
    """Certificates a second, and the server's milliseconds of processor time for each."""
    clients = [client.twin() for client in server.clients]
    jobs = [functools.partial(drive, each, f"m{n}.plant.example", seconds) for n, each in enumerate(clients)]
    began, used = time.monotonic(), processor_seconds(*server.markers)
    count = sum(race(*jobs))
    return count / (time.monotonic() - began), 1000 * (processor_seconds(*server.markers) - used) / count


def enrolled(peer, markers, invitation=None):
    clients = [Client(peer.url, peer.root) for _ in range(ACCOUNTS)]
    for client in clients:
        asked = {"termsOfServiceAgreed": True, "contact": ["mailto:pki@plant.example"]}
        assert client.register(invitation, **asked).status == 201
    return SimpleNamespace(clients=clients, markers=markers)


def start(stack):
    def folder():
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def ours(database=None, *markers):
        ca = Ca(folder(), "[limits]\norders_per_account = 1000000\n", database=database)
        process = stack.enter_context(ca_process(ca.folder))
        return enrolled(process, (str(ca.folder), *markers), ca.invite("*.plant.example"))

    def pebble(reuse):
        options = {"PEBBLE_VA_ALWAYS_VALID": "1", "PEBBLE_WFE_NONCEREJECT": "0", "PEBBLE_AUTHZREUSE": reuse}
        peer = stack.enter_context(Pebble(folder(), **options))
        return enrolled(peer, [str(peer.folder)])

    return {
        "pkenroll, SQLite": ours(),
        "pkenroll, PostgreSQL": ours(stack.enter_context(Postgres(durable=True)).new_database(), "postgres"),
        "Pebble": pebble("0"),
        "Pebble, pre-authorized": pebble("100"),
        "acme2certifier": enrolled(stack.enter_context(acme2certifier(folder())), ["acme2certifier_wsgi"]),
    }


def main(seconds=3.0):
    with contextlib.ExitStack() as stack:
        servers = start(stack)
        rounds = [{name: measure(server, seconds) for name, server in servers.items()} for _ in range(ROUNDS)]
    best = {name: max(each[name] for each in rounds) for name in servers}
    print("| Server | Certificates a second | Processor ms for each | Ours on SQLite, as a multiple |")
    print("|---|---|---|---|")
    for name, (rate, cost) in best.items():
        print(f"| {name} | {rate:.1f} | {cost:.2f} | {best['pkenroll, SQLite'][0] / rate:.2f} |")
    return best


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
