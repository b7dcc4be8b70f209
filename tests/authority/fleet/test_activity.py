"""When a device was last heard from, its last failure, and how it proved its name."""

import datetime
import threading
import time

import pytest
from sqlalchemy import select

from authority.server import activity_saver
from authority.storage import activity, schema
from authority.storage.database import Database
from tests.support.ca import Dns, validation
from tests.support.ca_client import Key, certificate_id, member, until
from tests.support.ca_fleet import DAY, Fleet
from tests.support.ca_peers import web_server

pytestmark = pytest.mark.slow

NAME = "dns:pump.plant.example"


def days_ago(text):
    return round((time.time() - datetime.datetime.fromisoformat(text).timestamp()) / DAY)


def noted(ca):
    with ca.open() as opened, opened.database.reading() as connection:
        return connection.scalars(select(schema.device_activity.c.identifier)).all()


def test_asking_when_to_renew_is_contact_and_costs_no_write(tmp_path, device, monkeypatch):
    monkeypatch.setattr(activity_saver, "SAVE_SECONDS", 3600)
    with Fleet(tmp_path) as ca:
        ca.clock.days_ago = 30
        client = member(ca, NAME)
        url = f"{client.directory['renewalInfo']}/{certificate_id(client.enroll(NAME))}"
        ca.clock.days_ago = 2
        client.http("GET", url)
        writers, writing = [], Database.writing
        monkeypatch.setattr(
            Database, "writing", lambda self: writers.append(threading.current_thread().name) or writing(self)
        )
        for _ in range(20):
            assert client.http("GET", url).status == 200
            client.ask(NAME, profile="none")[0].refused("invalidProfile")
        assert not [name for name in writers if name.startswith(("handler", "authority"))]
        assert (noted(ca), days_ago(device(ca, NAME)["last_heard"])) == ([], 30)
    assert writers.count("activity") == 1
    assert days_ago(device(ca, NAME)["last_heard"]) == 2


def test_a_running_ca_saves_what_it_has_heard(empty, device, monkeypatch):
    monkeypatch.setattr(activity_saver, "SAVE_SECONDS", 0.05)
    empty.clock.days_ago = 30
    client = member(empty.restart(), NAME)
    url = f"{client.directory['renewalInfo']}/{certificate_id(client.enroll(NAME))}"
    empty.clock.days_ago = 1
    client.http("GET", url)
    until(lambda: days_ago(device(empty, NAME)["last_heard"]) == 1)


def test_another_account_is_no_sign_of_life_and_fills_no_table(empty, device, command):
    empty.clock.days_ago = 30
    member(empty, NAME).enroll(NAME)
    empty.clock.days_ago = 0
    stranger = member(empty, "*.plant.example")
    stranger.ask(NAME)[0].refused("rejectedIdentifier")
    stranger.ask("made-up.example")[0].refused("rejectedIdentifier")
    stranger.order("unfinished.plant.example")
    empty.stop()
    entry = device(empty, NAME)
    assert (days_ago(entry["last_heard"]), noted(empty)) == (30, [NAME])
    assert entry["last_failure"]["account"] == stranger.kid.rpartition("/")[2]
    assert "from another account" in command(empty, "devices", NAME).stdout


def test_each_kind_of_refusal_is_the_devices_last_failure(tmp_path, new_database, device, command):
    with Dns() as dns, web_server() as web:
        settings = validation(dns, ["http-01"], http_port=web.port)
        with Fleet(tmp_path, settings=settings, database=new_database()) as ca:
            ca.clock.days_ago = 0
            client = member(ca, "*.plant.example")
            for name in ("proof", "csr", "closed", "forged"):
                client.enroll(f"{name}.plant.example")
            for is_served in (True, False):
                order = client.order("web.example")
                challenge = order.challenge("http-01")
                web.pages[challenge["token"]] = (
                    order.key_authorization(challenge) if is_served else "\0\x1b[2J"
                )
                order.answer(challenge)
                if is_served:
                    order.certificate(Key().csr("web.example"))
            order = client.order("proof.plant.example", key=Key("ml-kem-768"))
            order.prove(order.challenge(), bytes(32))
            client.order("csr.plant.example").finalize(Key().csr("other.example")).refused("badCSR")
            forger = client.twin()
            forger.key = Key()
            assert forger.ask("forged.plant.example")[0].status >= 400
            command(ca, "close-account", client.kid)
            client.ask("closed.plant.example")[0].refused("unauthorized")
    found = {
        each["identifier"][4:].partition(".")[0]: each for each in command(ca, "devices", "--json")["devices"]
    }
    kinds = {name: entry["last_failure"] and entry["last_failure"]["type"] for name, entry in found.items()}
    assert kinds == {
        "proof": "badPoP",
        "csr": "badCSR",
        "closed": "unauthorized",
        "web": "incorrectResponse",
        "forged": None,
    }
    assert (found["web"]["proved_by"], found["csr"]["proved_by"]) == ("http-01", "invitation")
    assert not found["closed"]["last_failure"]["by_another_account"]


def test_notes_are_bounded_and_any_text_can_be_saved(empty, device, monkeypatch):
    client, names = member(empty, "*.plant.example"), [f"dns:{n}.plant.example" for n in "abc"]
    client.enroll(*names)
    empty.stop()
    monkeypatch.setattr(activity, "MAX_CONTACTS", 1)
    monkeypatch.setattr(activity, "MAX_FAILURES", 2)
    notes, later = activity.Activity(), int(time.time()) + 2 * DAY
    for name in names:
        notes.heard([name], None, later)
        notes.failed([name], "account", later, {"type": "a:b", "detail": "\0\udc80\n"})
    with empty.open() as ca:
        notes.save(ca.database, lambda *_: False)
    found = [device(empty, name) for name in names]
    assert [days_ago(each["last_heard"]) for each in found] == [-2, 0, 0]
    assert [each["last_failure"] and each["last_failure"]["detail"] for each in found] == [
        r"\x00\udc80\n"
    ] * 2 + [None]
