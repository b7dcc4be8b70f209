"""Writes a sample CA, which every later release must go on opening. Its keys come from public seeds.

python -m tests.support.ca_sample tests/authority/samples/vN
"""

import itertools
import json
import shutil
import sqlite3
import sys
from pathlib import Path
from unittest import mock

from cryptography.hazmat.primitives.asymmetric import ec

from authority.admin import operations, recovery, roots
from authority.admin.fleet import retirement
from authority.pki.identifiers import parse_id

from .ca import Ca
from .ca_client import Client, Key, b64, member
from .ca_peers import Device
from .factory import Certified, section

NOW = 1_750_000_000


def seeded(number):
    return Key(secret=ec.derive_private_key(number, ec.SECP256R1()))


def _add_what_version_2_has(ca, client, maker):
    """Returns an invitation that recovers lost.plant.example, whose account has been recovered once."""
    with ca.open() as opened:
        roots.new_root(opened, None, None, None, print)
        maker.device("PLANT-1", key=seeded(4)).enroll(client, "permanent-identifier:PLANT-1")
        client.enroll("retired.plant.example")
        operations.release(opened, parse_id("retired.plant.example"))
        retirement.retire(opened, [parse_id("retired.plant.example")])
        lost = parse_id("lost.plant.example")
        member(ca, lost.value, key=seeded(5)).enroll(lost.value)
        Client(ca.url, ca.root, seeded(6)).register(recovery.invite(opened, lost).invitation)
        return recovery.invite(opened, lost).invitation


def write(folder):
    seeds = itertools.count(100)
    with mock.patch.object(
        ec, "generate_private_key", lambda curve: ec.derive_private_key(next(seeds), curve)
    ):
        ca = Ca(folder, section("maker-root.pem"), clock=lambda: NOW)
        maker = Certified("CN=Maker", key=seeded(3))
        (folder / "maker-root.pem").write_bytes(maker.pem)
        with ca:
            client = member(ca, "*.plant.example", key=seeded(1))
            valid, revoked = (client.enroll(f"{name}.plant.example") for name in ("valid", "revoked"))
            client.revoke(revoked, reason=1)
            pending = client.order("pending.plant.example", key=seeded(2))
            Device(ca, "permanent-identifier:0042")
            invitation = _add_what_version_2_has(ca, client, maker)
    database = sqlite3.connect(folder / "authority.db")
    database.executescript("PRAGMA journal_mode=DELETE; PRAGMA page_size=1024; VACUUM")
    database.close()
    shutil.rmtree(folder / "attestation" / "manufacturers")
    order = {"id": pending.url.rpartition("/")[2], "newOrder": pending.raw.decode()}
    held = {"valid": b64(valid), "revoked": b64(revoked), "order": order, "recovery": vars(invitation)}
    (folder / "client.json").write_text(json.dumps(held, indent=2) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
