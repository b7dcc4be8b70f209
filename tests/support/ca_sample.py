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

from .ca import Ca
from .ca_client import Key, b64, member
from .ca_peers import Device

NOW = 1_750_000_000


def seeded(number):
    return Key(secret=ec.derive_private_key(number, ec.SECP256R1()))


def write(folder):
    seeds = itertools.count(100)
    with mock.patch.object(
        ec, "generate_private_key", lambda curve: ec.derive_private_key(next(seeds), curve)
    ):
        ca = Ca(folder, clock=lambda: NOW)
        with ca:
            client = member(ca, "*.plant.example", key=seeded(1))
            valid, revoked = (client.enroll(f"{name}.plant.example") for name in ("valid", "revoked"))
            client.revoke(revoked, reason=1)
            pending = client.order("pending.plant.example", key=seeded(2))
            Device(ca, "permanent-identifier:0042")
    database = sqlite3.connect(folder / "authority.db")
    database.executescript("PRAGMA journal_mode=DELETE; PRAGMA page_size=1024; VACUUM")
    database.close()
    shutil.rmtree(folder / "attestation" / "manufacturers")
    order = {"id": pending.url.rpartition("/")[2], "newOrder": pending.raw.decode()}
    held = {"valid": b64(valid), "revoked": b64(revoked), "order": order}
    (folder / "client.json").write_text(json.dumps(held, indent=2) + "\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
