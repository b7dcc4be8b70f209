"""How long the view of a million devices takes, and what it costs the CA's issuing.

Run: python -m tests.benchmarks.fleet_view [DEVICES]
"""

import http.client
import re
import shutil
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path

from tests.benchmarks import growth
from tests.benchmarks.growth import MAX_MEGABYTES, MILLION
from tests.benchmarks.row import Row
from tests.support import free_port
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Key, member

ROUNDS = 5
ENROLLMENTS = 200


def fetch(port, path):
    """Its seconds, and its text."""
    connection, began = http.client.HTTPConnection("127.0.0.1", port), time.monotonic()
    connection.request("GET", path)
    reply = connection.getresponse()
    text = reply.read().decode()
    connection.close()
    assert reply.status == 200, text
    return time.monotonic() - began, text


def slowest_enrollment(client, label):
    """And the median one."""
    times = []
    for number in range(ENROLLMENTS):
        name = f"{label}-{number}.plant.example"
        request, began = Key().csr(name), time.monotonic()
        client.order(name).certificate(request)
        times.append(time.monotonic() - began)
    return max(times), statistics.median(times)


def issuing_row(client, port, count):
    alone, stop = slowest_enrollment(client, "alone"), threading.Event()

    def browse():
        while not stop.is_set():
            fetch(port, "/")
            fetch(port, "/?q=device-77")

    reader = threading.Thread(target=browse)
    reader.start()
    try:
        beside = slowest_enrollment(client, "beside")
    finally:
        stop.set()
        reader.join()
    ours, peer = (f"{1000 * worst:.0f} ms, median {1000 * usual:.1f}" for worst, usual in (beside, alone))
    work = f"Fleet: slowest enrollment while the page reloads, at {count:,}"
    return Row(work, ours, f"no page: {peer}", beside[0], 0.25, " s")


def rows(count=MILLION):
    with tempfile.TemporaryDirectory() as folder:
        page, metrics, peaks = free_port(), free_port(), []
        ca = Ca(Path(folder), f'metrics = "127.0.0.1:{metrics}"\n[page]\nlisten = "127.0.0.1:{page}"\n')
        # One certificate in twenty is a device's second.
        shutil.copyfile(growth.filled_database(count * 20 // 19), ca.folder / "authority.db")
        for work, options in (
            ("counts", ["--counts"]),
            ("first page", ["--limit", 25]),
            ("search", ["--match", "device-77777."]),
        ):
            runs = [growth.command(ca, "devices", *options) for _ in range(ROUNDS)]
            seconds, peak = statistics.median(run[0] for run in runs), max(run[1] for run in runs)
            peaks.append(peak)
            start = growth.command(ca, "list", "--limit", 1)[0]
            work = f"Fleet: {work} by `ca devices`, at {count:,}"
            yield Row(work, f"{seconds:.2f} s", f"`ca list --limit 1`: {start:.2f} s", seconds, 1, " s")
        with ca_process(ca.folder) as process:
            found = re.findall(r"(?m)^pkenroll_ca_devices\S+ (\S+)", fetch(metrics, "/metrics")[1])
            assert sum(map(float, found)) == count, found
            for work, port, path in (
                ("counts in the metrics", metrics, "/metrics"),
                ("first page, with its chart", page, "/"),
                ("last page", page, "/?page=999999"),
                ("search on the page", page, "/?q=device-77777."),
            ):
                seconds = statistics.median(fetch(port, path)[0] for _ in range(ROUNDS))
                yield Row(f"Fleet: {work}, at {count:,}", f"{seconds:.2f} s", "", seconds, 1, " s")
            ca.url = process.url
            yield issuing_row(member(ca, "*.plant.example"), page, count)
            served = growth.peak_of(process)
        ours = f"`ca devices`: {max(peaks):.0f} MB; `ca serve`: {served:.0f} MB"
        yield Row(f"Fleet: peak memory, at {count:,}", ours, "", max(*peaks, served), MAX_MEGABYTES, " MB")


if __name__ == "__main__":
    for row in rows(*map(int, sys.argv[1:])):
        print(row, flush=True)
