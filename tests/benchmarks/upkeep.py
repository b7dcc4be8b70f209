"""What an enrolled device goes on costing: a look at its renewal window, and rows in the CA's database.

python -m tests.benchmarks.upkeep
"""

import asyncio
import contextlib
import sqlite3
import tempfile
import time
from pathlib import Path

from agent.core.acme.renewal_info import ask_window
from agent.core.acme.session import Session
from agent.core.holder.certificate import Certificate
from agent.host.clock import SystemClock
from agent.host.transport.https import Https
from hsm.userfiles.pem import read_certificates
from tests.support.fleet import Fleet, cpu_seconds
from tests.support.link import wait_until

DEVICES = 500
KEPT = ("certificates", "certified", "audit_log")
_SIZES = "select tbl_name, sum(pgsize) from dbstat join sqlite_schema using (name) group by tbl_name"


async def look(fleet, connection_each):
    """A gateway keeps its connection; a device that speaks ACME itself makes one for each look."""
    roots = read_certificates(fleet.ca.root)
    with contextlib.closing(Https(roots)) as kept:
        for device in fleet.devices:
            with (
                contextlib.closing(Https(roots)) if connection_each else contextlib.nullcontext(kept) as http
            ):
                session = Session(fleet.ca.url, http, SystemClock())
                assert (await ask_window(session, Certificate(device.chain()[0])))[0]


def main():
    with tempfile.TemporaryDirectory() as folder, Fleet(Path(folder)) as fleet:
        fleet.provision(DEVICES)
        ca = fleet.start_ca()
        fleet.start_gateway()
        fleet.switch_on()
        wait_until(lambda: fleet.enrolled() == DEVICES)
        for label, connection_each in (("on a kept connection", False), ("with a TLS handshake", True)):
            before = cpu_seconds(ca), time.process_time()
            asyncio.run(look(fleet, connection_each))
            after = cpu_seconds(ca), time.process_time()
            costs = [(end - start) * 1000 / DEVICES for start, end in zip(before, after, strict=True)]
            print("A look {}: {:.1f} ms at the CA, {:.1f} ms at the client".format(label, *costs))
        with contextlib.closing(sqlite3.connect(fleet.ca.folder / "authority.db")) as database:
            sizes = dict(database.execute(_SIZES))
        print(f"Kept for each certificate: {sum(sizes[table] for table in KEPT) / DEVICES / 1000:.1f} KB")


if __name__ == "__main__":
    main()
