"""What a CA costs once it holds a million certificates and a million inventory lines.

Run: python -m tests.benchmarks.growth [CERTIFICATES]

The database is filled by bulk SQL, once, and kept in .cache/bench. A tenth of its certificates are revoked.
"""

import contextlib
import hashlib
import os
import shutil
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from authority.storage.database import Database
from tests.benchmarks import ca_throughput
from tests.benchmarks.row import Row
from tests.support import CACHE, program
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Key, b64, member, race

MILLION = 1_000_000
SMALL = 1000
MAX_MEGABYTES = 200
ACCOUNT = "A" * 22

# One in twenty has expired long ago, and its device has a newer one.
_FILL = """
CREATE TEMP TABLE made AS
    WITH RECURSIVE counter(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM counter WHERE n + 1 < :count)
    SELECT n, '4' || substr(lower(hex(randomblob(16))), 2) AS serial,
        'dns:device-' || (n % (:count - :count / 20)) || '.plant.example' AS name,
        :now - CASE WHEN n < :count / 20 THEN 800 ELSE 50 END * 86400 + n * 40 * 86400 / :count AS start
    FROM counter;
INSERT INTO accounts (id, thumbprint, spki, status, contact, created)
    VALUES (:account, '', x'', 'valid', '[]', 0);
INSERT INTO certificates
    (serial, issuer, account, identifiers, key_type, not_before, not_after, der, fingerprint)
    SELECT serial, 1, CASE WHEN n % 10 = 3 THEN :account ELSE printf('%022d', n / 100) END, json_array(name),
        'p256', start, start + 90 * 86400, :der, lower(hex(randomblob(32))) FROM made;
INSERT INTO certified (identifier, serial) SELECT name, serial FROM made ORDER BY name;
INSERT INTO devices (identifier, signing_serial)
    SELECT name, serial FROM made WHERE n >= :count / 20 ORDER BY name;
INSERT INTO owners (identifier, account)
    SELECT identifier, account FROM devices JOIN certificates ON serial = signing_serial;
INSERT INTO revocations (serial, issuer, time, reason, not_after)
    SELECT serial, 1, start + 60, 4, start + 90 * 86400 FROM made WHERE n % 10 = 0;
INSERT INTO audit_log (id, time, event, details)
    SELECT printf('%016x%08x', start * 1000000000, n), start, 'issued',
        json_object('serial', serial, 'identifiers', json_array(name)) FROM made
"""


def filled_database(count):
    """The cached file. A change to the schema, or a new month, makes another."""
    with tempfile.TemporaryDirectory() as folder:
        with Ca(Path(folder)) as ca:
            der = member(ca, "*.plant.example").enroll("sample.plant.example")
        empty = Ca(Path(folder, "empty")).folder / "authority.db"
        with contextlib.closing(sqlite3.connect(empty)) as database:
            schema = sorted(database.execute("SELECT type, name, sql FROM sqlite_schema WHERE sql NOT NULL"))
        version = hashlib.sha256(f"{schema}{_FILL}{time.strftime('%Y%m')}".encode()).hexdigest()[:12]
        cached = CACHE / "bench" / f"ca-{count}-{version}.db"
        if not cached.exists():
            cached.parent.mkdir(exist_ok=True)
            for stale in cached.parent.glob(f"ca-{count}-*.db"):
                stale.unlink()
            _fill(empty, schema, {"count": count, "now": int(time.time()), "der": der, "account": ACCOUNT})
            with contextlib.closing(Database(str(empty))) as database:
                database.upgrade()  # it sums up each device
            Path(shutil.move(empty, cached.with_suffix(".new"))).rename(cached)
    return cached


def _fill(file, schema, values):
    indexes = [(name, sql) for kind, name, sql in schema if kind == "index"]
    with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; PRAGMA cache_size=-1000000")
        for statement in [
            *(f"DROP INDEX {name}" for name, _ in indexes),
            *_FILL.split(";"),
            *(sql for _, sql in indexes),
        ]:
            database.execute(statement, values)


def inventory_line(number):
    return f"SN{number:09},{hashlib.sha256(b'%d' % number).hexdigest()}\n"


def grown(folder, count):
    """A stopped CA with `count` certificates and inventory lines."""
    ca = Ca(folder, ca_throughput.UNLIMITED)
    if count:
        shutil.copyfile(filled_database(count), folder / "authority.db")
        with (folder / "attestation" / "inventory.csv").open("w") as inventory:
            inventory.writelines(map(inventory_line, range(count)))
    return ca


def command(ca, *arguments):
    """Its seconds, and its peak memory in MB."""
    began = time.monotonic()
    # A child's peak starts at its parent's size, so a small interpreter goes in between.
    line = [program("pkenroll"), "ca", *map(str, arguments), "--dir", ca.folder]
    script = (
        "import os, subprocess as s, sys; p = s.Popen(sys.argv[1:], stdout=s.DEVNULL, stderr=s.DEVNULL)\n"
    )
    script += "_, status, used = os.wait4(p.pid, 0); print(used.ru_maxrss); sys.exit(status != 0)"
    peak = subprocess.check_output([sys.executable, "-S", "-c", script, *line])
    return time.monotonic() - began, int(peak) / 1000


def peak_of(process):
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def new_devices(server, seconds):
    """As ca_throughput.measure, but each certificate has a new name and key, all over the indexes."""

    def drive(client):
        count, end = 0, time.monotonic() + seconds
        while time.monotonic() < end:
            name = f"device-{int.from_bytes(os.urandom(5))}.plant.example"
            ca_throughput.issue(client, name, b64(Key().csr(name)))
            count += 1
        return count

    clients = [client.twin() for client in server.clients]
    began, used = time.monotonic(), ca_throughput.processor_seconds(*server.markers)
    count = sum(race(*(lambda client=client: drive(client) for client in clients)))
    cost = 1000 * (ca_throughput.processor_seconds(*server.markers) - used) / count
    return count / (time.monotonic() - began), cost


def longest_wait_after_an_edit(ca, process, count):
    """The slowest enrollment, in seconds, until the added line is in force."""
    ca.url, longest = process.url, 0
    client = member(ca, "permanent-identifier:*")
    with (ca.folder / "attestation" / "inventory.csv").open("a") as inventory:
        inventory.write(inventory_line(count))
    while client.ask(f"permanent-identifier:SN{count:09}")[0].status == 503:
        began = time.monotonic()
        client.order(f"permanent-identifier:new-{os.urandom(6).hex()}").certificate(Key().csr())
        longest = max(longest, time.monotonic() - began)
        time.sleep(0.2)
    return longest


def serving_rows(empty, large, count):
    with ca_process(empty.folder) as fresh, ca_process(large.folder) as full:
        time.sleep(3)
        at_rest = peak_of(full)
        yield Row(
            f"CA: memory of `ca serve` at rest, at {count:,}",
            f"{at_rest:.0f} MB",
            f"empty: {peak_of(fresh):.0f} MB",
            at_rest,
            MAX_MEGABYTES,
            " MB",
        )
        servers = {
            ca: ca_throughput.enrolled(process, [str(ca.folder)], ca.invite("*.plant.example"))
            for ca, process in ((empty, fresh), (large, full))
        }
        found = ca_throughput.interleaved(servers, 1.5, new_devices)
        ours, theirs = (ca_throughput.summary(found[ca]) for ca in (large, empty))
        figure = ca_throughput.ratio(found[large], found[empty])
        yield Row(
            f"CA: certificates a second, at {count:,}", ours, f"empty: {theirs}", figure, 0.8, at_least=True
        )
        wait = longest_wait_after_an_edit(large, full, count)
        print(f"The slowest enrollment while an edit was indexed: {wait:.2f} s", file=sys.stderr)


def rows(count=MILLION):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        empty, small, large = (grown(folder / f"{size}-ca", size) for size in (0, SMALL, count))
        rounds = [[command(ca, "list")[0] for ca in (small, large)] for _ in range(ca_throughput.ROUNDS)]
        few, many = map(statistics.median, zip(*rounds, strict=True))
        figure = statistics.median(second / first for first, second in rounds)
        yield Row(
            f"CA: first page of `ca list`, at {count:,}",
            f"{many:.2f} s",
            f"at {SMALL:,}: {few:.2f} s",
            figure,
            1.5,
        )
        yield from serving_rows(empty, large, count)
        peaks = {}
        for arguments in (
            ("list", "--limit", 0),
            ("audit", "--limit", 0),
            ("attestation", "inventory"),
            ("certificate", "device-77.plant.example"),
            ("crl",),
            ("block", "device-77.plant.example"),
            ("close-account", ACCOUNT, "--release"),
            ("backup", "--out", folder / "backup"),
            ("prune", "--archive", folder / "archive.jsonl"),
        ):
            seconds, peaks[arguments[0]] = command(large, *arguments)
            print(f"ca {arguments[0]}: {seconds:.1f} s, {peaks[arguments[0]]:.0f} MB", file=sys.stderr)
        worst = max(peaks, key=peaks.get)
        yield Row(
            f"CA: peak memory of its commands, at {count:,}",
            f"`ca {worst}`: {peaks[worst]:.0f} MB",
            "",
            peaks[worst],
            MAX_MEGABYTES,
            " MB",
        )


if __name__ == "__main__":
    for row in rows(*map(int, sys.argv[1:])):
        print(row, flush=True)
