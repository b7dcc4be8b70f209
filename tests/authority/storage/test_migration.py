"""A database that release 0.1.0 filled, through its own server and commands."""

import hashlib
import json
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest
import sqlalchemy

import authority
from authority import Invitation
from authority.admin import listing, operations
from authority.context import Authority
from authority.pki.identifiers import parse_id
from authority.storage.database import Database
from authority.storage.statements import fact
from tests.support import free_port, released
from tests.support.ca import Dns, validation
from tests.support.ca_client import Client, Key, until
from tests.support.ca_peers import Device, web_server

SERVE = """
import authority
authority.create(sys.argv[1], ["127.0.0.1"], settings=sys.argv[2])
from authority.context import Authority
from authority.identifiers import parse_id
spki, name = bytes.fromhex(sys.argv[4]), parse_id("permanent-identifier:SN1")
with Authority.open(sys.argv[1]) as ca, ca.database.writing() as connection:
    chain = ca.attestation.certify_key(connection, spki, [name])
made = authority.invite(sys.argv[1], ["*.plant.example", "permanent-identifier:*"])
with authority.running(sys.argv[1], port=int(sys.argv[3])) as url:
    print(url, made.kid, made.key, *(each.hex() for each in chain), flush=True)
    sys.stdin.read()
"""
KILLED = """
import os, sys
from authority.context import Authority
from authority.storage import migrations
step = getattr(migrations, sys.argv[2])
def die(connection):
    step(connection)
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("PRAGMA cache_size=1")  # so that the half-done pages reach the disk
        connection.exec_driver_sql("UPDATE audit_log SET time = time")
    os.kill(os.getpid(), 9)
setattr(migrations, sys.argv[2], die)
Authority.open(sys.argv[1]).__enter__()
"""


def rows_of(location):
    """Every row of every table, without opening the CA, which would migrate it."""
    database = Database(location)
    with database.reading() as connection:
        tables = sqlalchemy.MetaData()
        tables.reflect(connection)
        found = {
            name: [dict(row) for row in connection.execute(table.select()).mappings()]
            for name, table in tables.tables.items()
        }
    database.close()
    return found


@pytest.fixture(scope="module")
def old(tmp_path_factory, new_database):
    folder, url, port = tmp_path_factory.mktemp("old"), new_database(), free_port()
    device = object.__new__(Device)
    device.name, device.key = "permanent-identifier:SN1", Key()
    with Dns() as dns, web_server() as web:
        text = (f'database = "{url}"\n' if url else "") + validation(dns, ["http-01"], http_port=web.port)
        command = released.python(SERVE, folder, text, port, device.key.spki.hex())
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
            directory, kid, secret, *chain = server.stdout.readline().split()
            device.chain = list(map(bytes.fromhex, chain))
            invited, rival, stranger = (Client(directory, folder / "root.pem") for _ in range(3))
            (
                invited.register(Invitation(kid, secret)),
                rival.register(Invitation(kid, secret)),
                stranger.register(),
            )
            kem, stolen = Key("ml-kem-512"), Key()
            invited.enroll("pump.plant.example", key=kem), invited.enroll("pump.plant.example")
            invited.enroll("released.plant.example"), invited.enroll("kept.plant.example", key=stolen)
            invited.revoke(invited.enroll("stolen.plant.example", key=stolen), reason=1)
            order = stranger.order("scada.plant.example")
            challenge = order.challenge("http-01")
            web.pages[challenge["token"]] = order.key_authorization(challenge)
            order.answer(challenge)
            order.certificate(Key().csr("scada.plant.example"))
            order, key = stranger.order(device.name), Key()
            device.attest(order, key)
            order.certificate(key.csr())
            released.run("ca", "release", "--dir", folder, "released.plant.example")
            invited.enroll("replaced.plant.example", key=Key("ml-kem-512"))
            released.run("ca", "release", "--dir", folder, "replaced.plant.example")
            time.sleep(1)  # its records have only whole seconds
            rival.enroll("replaced.plant.example")
            yield SimpleNamespace(
                folder=folder,
                location=url or str(folder / "authority.db"),
                server=server,
                port=port,
                invited=invited,
                rival=rival,
                kem=kem,
            )


def without_evidence(row):
    if "document" in row:
        document = json.loads(row["document"])
        document["authorizations"] = [each | {"evidence": ""} for each in document["authorizations"]]
        return row | {"document": document}
    return row | {"evidence": ""} if "evidence" in row else row


def test_it_migrates_whole_even_after_kills_and_beneath_a_running_server(old):
    before = rows_of(old.location)
    for step in ("_add_what_is_missing", "_delete_attestation_payloads"):
        killed = subprocess.run([sys.executable, "-c", KILLED, old.folder, step], check=False)
        assert killed.returncode == -signal.SIGKILL
        assert rows_of(old.location) == before

    with Authority.open(old.folder) as ca, ca.database.reading() as connection:
        assert fact(connection, "schema_version") == "2"
    after = rows_of(old.location)
    before["facts"].remove({"name": "schema_version", "value": "1"})
    for table, rows in before.items():
        kept = [{column: row[column] for column in rows[0]} for row in after[table]] if rows else []
        assert all(without_evidence(row) in list(map(without_evidence, kept)) for row in rows), table
        assert len(after[table]) == len(rows) + (table == "facts")
    payload = max((row["evidence"] for row in before["validations"]), key=len)
    assert str(before).count(payload) == 2
    assert payload not in str(after)

    late = Key()
    old.invited.enroll("late.plant.example", key=late)
    old.server.communicate()
    with authority.running(old.folder, port=old.port), Authority.open(old.folder) as ca:
        assert len(operations.revoke_key(ca, hashlib.sha256(late.spki).hexdigest())) == 1
        current = listing.current_certificate(ca, parse_id("pump.plant.example"))
        assert (current.description["key"], current.passed_over) == (
            hashlib.sha256(old.kem.spki).hexdigest(),
            "p256",
        )
        replacement = listing.current_certificate(ca, parse_id("replaced.plant.example")).description
        assert old.rival.kid.endswith(replacement["account"])
        assert old.invited.enroll("pump.plant.example")
        assert old.rival.enroll("released.plant.example")
        old.rival.ask("pump.plant.example")[0].refused("rejectedIdentifier")
        assert old.rival.order("scada.plant.example").status == "pending"
        old.rival.ask("permanent-identifier:SN1/1.2.3")[0].refused("rejectedIdentifier")
        # That release left a compromised key its certificates for other names.
        until(
            lambda: next(listing.certificates(ca, parse_id("kept.plant.example")))["status"] == "revoked", 20
        )
