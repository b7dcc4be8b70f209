"""Certificates per second: our CA, durable, beside Pebble (in memory) and acme2certifier.

Run: python -m tests.benchmarks.ca_throughput [SECONDS]

One client drives every server with the same P-256 CSRs, from several accounts at once. Names are invited
on our CA; the peers skip validation. The client shares the machine, so each server's processor time for a
certificate is shown too (Linux only). Each figure is the median of interleaved rounds.
"""

import contextlib
import functools
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

from tests.benchmarks.row import Row
from tests.support.ca import Ca, ca_process
from tests.support.ca_acme2certifier import acme2certifier
from tests.support.ca_client import Client, Key, b64, race
from tests.support.pebble import Pebble
from tests.support.postgres import Postgres

ACCOUNTS = 8
ROUNDS = 7
UNLIMITED = "[limits]\norders_per_account = 1000000\nrequests_per_address = 10000000\n"
TARGETS = {"Pebble": 0.65, "acme2certifier": 5}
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
        ca = Ca(folder(), UNLIMITED, database=database)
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


def interleaved(servers, seconds, measure=measure):
    """For each server, what `measure` gives in each round. The first round only warms them up."""
    rounds = [{name: measure(server, seconds) for name, server in servers.items()} for _ in range(ROUNDS + 1)]
    return {name: [each[name] for each in rounds[1:]] for name in servers}


def summary(rounds):
    rate, cost = map(statistics.median, zip(*rounds, strict=True))
    return f"{rate:.0f} a second, {cost:.2f} ms of processor each"


def ratio(ours, theirs):
    return statistics.median(own[0] / other[0] for own, other in zip(ours, theirs, strict=True))


def rows(seconds=2.0):
    with contextlib.ExitStack() as stack:
        found = interleaved(start(stack), seconds)
    for name, rounds in found.items():
        print(f"{name}: {summary(rounds)}", file=sys.stderr)
    ours = found["pkenroll, SQLite"]
    for program, bound in TARGETS.items():
        modes = [name for name in found if name.startswith(program)]
        peer = min(modes, key=lambda name: ratio(ours, found[name]))  # the quickest
        work, theirs = "CA: certificates, each synced to SQLite", f"{peer}: {summary(found[peer])}"
        yield Row(work, summary(ours), theirs, ratio(ours, found[peer]), bound, at_least=True)


if __name__ == "__main__":
    print(*rows(*map(float, sys.argv[1:])), sep="\n")
