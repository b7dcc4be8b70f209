"""Schema versions, the stored sample, sweeping, moving the data, and backups."""

import json
import shutil
import stat
from pathlib import Path

import pytest
import sqlalchemy

import authority
from authority.admin import listing, transfer
from authority.context import Authority
from authority.errors import AuthorityError, UsageError
from authority.server import cleanup, serve
from authority.storage import migrations, schema
from authority.storage.statements import fact, set_fact
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Client, Key, b64, certificate_id, member, unb64, until
from tests.support.ca_peers import Device
from tests.support.ca_sample import NOW, seeded

SAMPLES = sorted((Path(__file__).parents[1] / "samples").iterdir())


@pytest.fixture
def stopped(tmp_path, new_database):
    return Ca(tmp_path / "ca", database=new_database())


def contents(ca):
    with ca.open() as opened, opened.database.reading() as connection:
        return {
            table.name: set(map(tuple, connection.execute(table.select())))
            for table in schema.metadata.sorted_tables
        }


def shape(folder):
    with Authority.open(folder) as ca, ca.database.reading() as connection:
        seen = sqlalchemy.inspect(connection)
        return {
            table: (
                {(each["name"], str(each["type"]), each["nullable"]) for each in seen.get_columns(table)},
                {(each["name"], *each["column_names"]) for each in seen.get_indexes(table)},
            )
            for table in seen.get_table_names()
        }


def add_column(connection):
    connection.exec_driver_sql("ALTER TABLE owners ADD COLUMN note TEXT")


def test_migrations_run_once_and_in_order(stopped, monkeypatch):
    def fill(connection):
        connection.exec_driver_sql("INSERT INTO owners VALUES ('a', 'b', 'c')")

    monkeypatch.setattr(migrations, "MIGRATIONS", [*migrations.MIGRATIONS, add_column, fill])
    for _ in range(2):
        with stopped.open() as ca, ca.database.reading() as connection:
            assert fact(connection, "schema_version") == "4"
            assert connection.exec_driver_sql("SELECT note FROM owners").all() == [("c",)]


def test_a_migration_that_fails_leaves_the_old_schema_whole(stopped, monkeypatch):
    before = shape(stopped.folder)
    monkeypatch.setattr(migrations, "MIGRATIONS", [*migrations.MIGRATIONS, add_column, lambda _: 1 / 0])
    with pytest.raises(ZeroDivisionError):
        stopped.start()
    monkeypatch.undo()
    assert shape(stopped.folder) == before


def test_a_newer_schema_is_refused(stopped):
    with stopped.open() as ca, ca.database.writing() as connection:
        set_fact(connection, "schema_version", "3")
    with pytest.raises(UsageError, match="schema version 3, and this release knows 2"):
        stopped.start()


@pytest.mark.parametrize(("damage", "message"), [(None, "missing"), (b"", "empty"), (b"x" * 4096, "damaged")])
def test_a_lost_database_is_never_started_afresh(tmp_path, damage, message):
    ca = Ca(tmp_path)
    (tmp_path / "authority.db").unlink()
    if damage is not None:
        (tmp_path / "authority.db").write_bytes(damage)
    with pytest.raises(AuthorityError, match=message):
        ca.start()


def test_a_database_is_not_shared_by_two_cas(tmp_path, postgres):
    url = postgres.new_database()
    Ca(tmp_path / "first", database=url)
    with pytest.raises(UsageError, match="already holds a CA"):
        Ca(tmp_path / "second", database=url)
    assert not list((tmp_path / "second").iterdir())


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_ca_from_each_release_opens_and_goes_on(sample, tmp_path):
    folder = shutil.copytree(sample, tmp_path / "old")
    assert shape(folder) == shape(Ca(tmp_path / "new").folder)
    held = json.loads((folder / "client.json").read_text())
    with authority.running(folder, clock=lambda: NOW + 60) as url:
        client = Client(url, folder / "root.pem", seeded(1))
        assert client.register(onlyReturnExisting=True).status == 200
        order = client.post(url.replace("directory", f"order/{held['order']['id']}")).json
        (challenge,) = client.post(order["authorizations"][0]).json["challenges"]
        client.post(
            challenge["url"], {"proof": b64(seeded(2).prove(challenge, held["order"]["newOrder"].encode()))}
        )
        assert client.post(order["finalize"], {}).json["status"] == "valid"
        assert client.enroll("valid.plant.example", replaces=certificate_id(unb64(held["valid"])))
        client.revoke(unb64(held["revoked"])).refused("alreadyRevoked")
        assert client.order("permanent-identifier:0042").challenge("device-attest-01")


def test_old_orders_are_swept_in_batches_and_certificates_are_kept(new_ca, clock, name, monkeypatch):
    monkeypatch.setattr(serve, "TICK_SECONDS", 0.02)
    monkeypatch.setattr(serve, "SWEEP_SECONDS", 0.02)
    monkeypatch.setattr(cleanup, "BATCH", 2)
    ca = new_ca(clock=clock)
    client, device = member(ca, name), Device(ca, "permanent-identifier:1")
    old = [client.order(name) for _ in range(4)]
    url = old[0].finalize(Key().csr(name)).json["certificate"]
    device.attest(client.order(device.name), Key())
    assert len(contents(ca)["validations"]) == 1
    clock.now += 9 * 86400
    recent = client.order(name)
    until(lambda: len(contents(ca)["orders"]) == 1)
    assert contents(ca)["validations"] == set()
    assert (recent.status, client.post(old[0].url).status, client.post(url).status) == ("ready", 404, 200)


def busy(ca, name):
    """Put something in every table that a client can, and return an order that is still open."""
    client = member(ca, "*.plant.example")
    client.revoke(client.enroll(name, f"a.{name}", f"b.{name}"), reason=1)
    device = Device(ca, "permanent-identifier:1")
    device.attest(client.order(device.name), Key())
    return client.order(name, key=Key("ml-kem-768"))


def test_the_data_moves_to_postgresql_and_back_with_an_order_under_way(start_ca, postgres, name, monkeypatch):
    monkeypatch.setattr(transfer, "BATCH", 2)
    ca, url = start_ca(), postgres.new_database()
    order = busy(ca, name)
    with ca.open() as opened, pytest.raises(UsageError, match="is running"):
        transfer.move(opened, url)
    ca.stop()
    before, settings = contents(ca), (ca.folder / "authority.toml").read_text()
    for destination in (url, "again.db"):
        with ca.open() as opened:
            assert transfer.move(opened, destination)["certified"] == 3
        assert contents(ca) == before
    assert (ca.folder / "again.db").exists()
    with ca:
        order.prove_all()
        assert order.certificate()
    (ca.folder / "authority.toml").write_text(settings)
    with pytest.raises(UsageError, match="has been moved"):
        ca.start()


def test_a_backup_of_a_running_ca_serves_as_it_is(new_ca, name, tmp_path):
    ca = new_ca()
    order = busy(ca, name)
    with ca.open() as opened:
        transfer.back_up(opened, tmp_path / "copy")
        with pytest.raises(UsageError, match="inside"):
            transfer.back_up(opened, ca.folder / "copy")
    ca.stop()
    with authority.running(tmp_path / "copy", port=ca.port):
        order.prove_all()
        assert order.certificate()
    assert len(ca.certificates()) == 1
    assert {
        stat.S_IMODE((tmp_path / "copy" / each).stat().st_mode) for each in ("authority.db", "https/key.pem")
    } == {0o600}


def test_a_killed_ca_has_every_certificate_that_it_gave_out(stopped, name):
    with ca_process(stopped.folder) as process:
        stopped.url = process.url
        certificate = member(stopped, name).enroll(name)
        process.kill()
    with stopped.open() as ca:
        (listed,) = listing.certificates(ca)
    assert bytes.fromhex(listed["serial"]) in certificate


def test_an_invitations_secret_is_in_neither_its_repr_nor_the_error_of_a_failed_write(tmp_path, monkeypatch):
    ca = Ca(tmp_path)
    first = ca.invite("*")
    assert first.key not in repr(first)
    monkeypatch.setattr("authority.admin.invitations.new_id", lambda: first.kid)
    with pytest.raises(sqlalchemy.exc.IntegrityError, match="parameters hidden"):
        ca.invite("*")


def test_sqlite_syncs_every_commit(tmp_path):
    with Ca(tmp_path).open() as ca, ca.database.writing() as connection:
        assert connection.exec_driver_sql("PRAGMA synchronous").scalar() == 2
