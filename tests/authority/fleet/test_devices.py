"""`pkenroll ca devices` and `ca retire`."""

import csv
import datetime
import functools
import io
import random
import re
import subprocess
import threading
from types import SimpleNamespace

import click
import pytest
from asn1crypto import x509
from prometheus_client.parser import text_string_to_metric_families

from authority.admin import roots
from authority.admin.fleet import history, states
from authority.admin.fleet.search import Search
from authority.context import Authority
from authority.errors import UsageError
from authority.pki.identifiers import parse_id
from authority.storage import device_records, schema, statements
from tests.support import pkenroll, released
from tests.support.ca import Dns, validation
from tests.support.ca_client import Client, Key, certificate_id, member, race
from tests.support.ca_fleet import COUNTS
from tests.support.ca_peers import web_server

pytestmark = pytest.mark.slow

NAME = "dns:pump.plant.example"
# Each line that it reads says how many days ago it is.
OLD_CA = """
import time, authority
folder, days = sys.argv[1], 100
authority.create(folder, ["127.0.0.1"], settings=sys.argv[2], clock=lambda: time.time() - 200 * 86400)
invitation = authority.invite(folder, ["*.plant.example"])
with authority.running(folder, clock=lambda: time.time() - days * 86400) as url:
    print(url, invitation.kid, invitation.key, flush=True)
    for line in sys.stdin:
        days = int(line)
        print(flush=True)
"""


def named(document):
    return [each["identifier"] for each in document["devices"]]


def test_a_search_that_finds_more_than_its_first_pass_keeps_loses_and_repeats_nothing(fleet, monkeypatch):
    def flat(batches):
        return [(state, name) for state, names in batches for name in names]

    monkeypatch.setattr(states, "PAGE_ROWS", 2)
    with fleet.open() as ca, ca.database.reading() as connection:
        whole, searched = (states.Census(ca, connection, search) for search in (None, Search("*")))
        expected = flat(whole.batches(states.STATES))
        assert (searched.counts(), flat(searched.batches(states.STATES))) == (COUNTS, expected)
        for skip in range(len(expected)):
            assert flat(searched.part(states.STATES, skip, 3)) == expected[skip : skip + 3]


def test_the_command_the_page_and_the_metrics_count_what_was_arranged(fleet, command):
    assert {state: len(names) for state, names in fleet.names.items()} == COUNTS
    document = command(fleet, "devices", "--all", "--json")
    assert document["counts"] == COUNTS | {"never-enrolled": 0}
    assert {each["identifier"]: each["state"] for each in document["devices"]} == {
        name: state for state, names in fleet.names.items() for name in names
    }
    page = fleet.get().body.decode()
    shown = {state: int(count) for state, count in re.findall(r'id="count-(\w+)">(\d+)<', page)}
    assert shown | {"retired": int(re.search(r">(\d+) retired<", page)[1])} == COUNTS
    bars = [sum(map(int, bar)) for bar in re.findall(r": (\d+) (?:expired|overdue), (\d+) current", page)]
    assert sum(bars) == COUNTS["expired"] + COUNTS["overdue"] + COUNTS["current"]
    families = text_string_to_metric_families(fleet.get("/metrics", port=fleet.metrics_port).body.decode())
    (gauge,) = (family for family in families if family.name == "pkenroll_ca_devices")
    assert [(each.labels, each.value) for each in gauge.samples] == [
        ({"state": s}, n) for s, n in COUNTS.items()
    ]


def test_the_list_starts_with_the_worst_and_loses_nobody_between_batches(fleet, command, monkeypatch):
    monkeypatch.setattr(states, "pages", functools.partial(statements.pages, size=2))
    found = command(fleet, "devices", "--json")["devices"]
    order = ("revoked", "expired", "overdue", "blocked", "current")
    assert [each["state"] for each in found] == [state for state in order for _ in range(COUNTS[state])]
    assert len({each["identifier"] for each in found}) == len(found)
    ends = [each["not_after"] for each in found if each["state"] == "current"]
    assert ends == sorted(ends)
    table = command(fleet, "devices", "--limit", 2)
    assert [line.split()[:2] for line in table.stdout.splitlines()[1:]] == [
        [fleet.names["revoked"][0], "revoked"],
        [fleet.names["expired"][0], "expired"],
    ]
    assert "the first 2 of 40" in table.stderr


def test_it_filters_by_state_and_by_name(fleet, command):
    late = fleet.names["expired"] + fleet.names["overdue"]
    assert named(command(fleet, "devices", "--state", "Overdue, expired", "--json")) == late
    pumps = {name for state, each in fleet.names.items() for name in each if "pump" in name}
    for text in ("pump", " PUMP-", "pump-*", "dns:pump-*.example", "*pump*"):
        assert set(named(command(fleet, "devices", "--all", "--match", text, "--json"))) == pumps
    for text in ("%", "p_mp", "!", "ump-*", "ip:*"):
        assert named(command(fleet, "devices", "--match", text, "--json")) == []
    with pytest.raises(click.BadParameter, match="'late' is not one of: revoked"):
        command(fleet, "devices", "--state", "late")
    for text in ("a" * 301, "a\0", "\udc80"):
        with pytest.raises(UsageError, match="a search has at most"):
            command(fleet, "devices", "--match", text)


def test_any_search_finds_what_a_regular_expression_does(fleet):
    chance, names = random.Random(18), [name for each in fleet.names.values() for name in each]
    parts = ["*", "*", "pump", "E", "-", "1", ".plant", ".example", "dns:", "%", "_", "!", "\\", "'", "é"]
    with fleet.open() as ca, ca.database.reading() as connection:
        for _ in range(100):
            text = "".join(chance.choices(parts, k=chance.randint(1, 3)))
            form = ".*".join(map(re.escape, text.lower().split("*")))
            form = f"(dns:)?{form}" if "*" in text else f".*{form}.*"
            expected = {name for name in names if re.fullmatch(form, name)}
            assert sum(states.Census(ca, connection, Search(text)).counts().values()) == len(expected), text
            assert set(filter(Search(text).finds, names)) == expected, text


def test_check_fails_only_while_a_device_needs_attention(fleet, command):
    result = pkenroll("ca", "devices", "--dir", fleet.folder, "--check", status=1)
    assert [line.split()[1] for line in result.stdout.splitlines()[1:]] == (
        ["revoked"] + ["expired"] * 2 + ["overdue"] * 3
    )
    for state, status in (("current", 0), ("blocked", 0), ("retired", 0), ("overdue", 1)):
        result = command(fleet, "devices", "--check", "--match", fleet.names[state][0], status=status)
        assert bool(result.output) == bool(status)
        command(fleet, "devices", "--check", fleet.names[state][0], status=status)
    with pytest.raises(click.UsageError, match="nothing was checked"):
        command(fleet, "devices", "--check", "--match", "pumq")


def test_a_device_turns_overdue_when_the_window_that_it_was_given_closes(empty):
    client = member(empty, NAME)
    certificate = client.enroll(NAME)
    window = client.http("GET", f"{client.directory['renewalInfo']}/{certificate_id(certificate)}").json
    closes = int(datetime.datetime.fromisoformat(window["suggestedWindow"]["end"]).timestamp())
    parsed = x509.Certificate.load(certificate)
    starts, ends = int(parsed.not_valid_before.timestamp()), int(parsed.not_valid_after.timestamp())
    moments = {starts - 3600: "overdue", closes: "current", closes + 1: "overdue", ends: "overdue"}
    for now, state in (moments | {ends + 1: "expired"}).items():
        with Authority.open(empty.folder, lambda now=now: now) as ca, ca.database.reading() as connection:
            entry = history.device(ca, connection, parse_id(NAME))
            assert entry["state"] == entry["certificates"][0]["state"] == state
            assert sum(states.Census(ca, connection).counts().values()) == 1


def test_a_device_is_as_bad_as_its_worse_key_until_that_is_retired(empty, command, device):
    empty.clock.days_ago = 100
    client = member(empty, NAME)
    client.enroll(NAME)
    empty.clock.days_ago = 0
    kem = client.enroll(NAME, key=Key("ml-kem-768"))

    def seen():
        entry = device(empty, NAME)
        return entry["state"], *entry["key_types"]

    assert seen() == ("expired", "p256", "ml-kem-768")
    command(empty, "retire", NAME, "--key", "signing")
    assert seen() == ("current", "ml-kem-768")
    assert client.revoke(kem).status == 200
    assert seen() == ("revoked", "ml-kem-768")
    assert command(empty, "retire", NAME, "--json")["devices"] == [{"identifier": NAME, "state": "retired"}]
    assert named(command(empty, "devices", "--json")) == []
    command(empty, "retire", NAME, "--undo")
    assert seen() == ("revoked", "p256", "ml-kem-768")
    command(empty, "retire", NAME)
    empty.clock.days_ago = -10 / 86400  # less than a certificate is backdated by
    client.enroll(NAME, key=Key("ed25519"))
    assert seen() == ("current", "ed25519")
    events = [each["event"] for each in device(empty, NAME)["history"]]
    assert [each for each in events if each != "retired"] == ["issued", "revoked", "issued", "issued"]
    assert "retired" in events
    assert re.search(r"kem +ml-kem-768 +retired", command(empty, "devices", NAME).stdout)


def test_a_mistake_in_a_list_retires_nobody(fleet, command, device):
    name = fleet.names["revoked"][0]
    with pytest.raises(UsageError, match=r"knows no device dns:typo\.example"):
        command(fleet, "retire", name, "typo.example")
    with pytest.raises(UsageError, match="never had a kem certificate"):
        command(fleet, "retire", name, "--key", "kem")
    assert device(fleet, name)["state"] == "revoked"


def test_blocks_and_revocations_show_until_a_new_certificate_comes(empty, command, device):
    client, other = member(empty, "*.plant.example"), "dns:valve.plant.example"
    old = client.enroll(NAME, other)
    client.enroll(NAME)
    assert client.revoke(old).status == 200
    assert [device(empty, name)["state"] for name in (NAME, other)] == ["current", "revoked"]
    for step, expected in (("block", "blocked"), ("unblock", "revoked")):
        command(empty, step, NAME)
        assert device(empty, NAME)["state"] == expected
    client.enroll(NAME)
    assert device(empty, NAME)["state"] == "current"
    for _ in range(2):
        assert "never issued" in command(empty, "block", "spare.example").stderr
    assert device(empty, "spare.example")["state"] == "blocked"
    command(empty, "unblock", "spare.example")
    assert named(command(empty, "devices", "--all", "--json")) == [other, NAME]


def test_a_revocation_that_races_a_renewal_leaves_the_device_current(empty, device, monkeypatch):
    client, store = member(empty, NAME), device_records._store_summary
    old, order, twin = client.enroll(NAME), client.order(NAME), client.twin()
    has_read, has_renewed = threading.Event(), threading.Event()

    def slowly(connection, row):
        if not has_read.is_set():
            has_read.set()
            has_renewed.wait(0.5)  # in vain, if the revocation holds the device's row
        store(connection, row)

    def renew():
        has_read.wait(60)
        order.certificate(Key().csr(NAME[4:]))
        has_renewed.set()

    monkeypatch.setattr(device_records, "_store_summary", slowly)
    assert race(lambda: twin.revoke(old), renew)[0].status == 200
    assert device(empty, NAME)["state"] == "current"


def test_a_revoked_issuers_devices_are_revoked_until_they_renew(empty, command):
    client, other = member(empty, "*.plant.example"), "dns:valve.plant.example"
    client.enroll(NAME, other)
    with empty.open() as ca:
        roots.rotate(ca, None, None, None)
        roots.revoke_issuer(ca, 1, None)
    client.enroll(NAME)
    found = command(empty, "devices", "--json")["devices"]
    assert [(each["identifier"], each["state"], each["certificates"][0]["state"]) for each in found] == [
        (other, "revoked", "revoked"),
        (NAME, "current", "current"),
    ]


def test_inventory_lines_that_never_enrolled_are_shown_on_request(empty, command, device):
    used, unused = "permanent-identifier:SN1", "permanent-identifier:SN2"
    client = member(empty, "permanent-identifier:*")
    client.enroll(used)
    (empty.folder / "attestation" / "inventory.csv").write_text(f"SN1,{'1' * 64}\nSN2,{'2' * 64}\n")
    assert named(command(empty, "devices", "--json")) == [used]
    assert named(command(empty, "devices", "--all", "--match", "sn", "--json")) == [used, unused]
    assert named(command(empty, "devices", "--state", "never-enrolled", "--check", "--json", status=1)) == [
        unused
    ]
    client.ask(unused, profile="none")
    empty.stop()
    entry = device(empty, unused)
    assert (entry["state"], entry["last_failure"]["type"]) == ("never-enrolled", "invalidProfile")


def test_no_cell_of_the_csv_is_a_formula_however_it_is_split(empty, command):
    name = 'permanent-identifier:é;=1+1;"@SUM(1),-2; +3'
    client = member(empty, "permanent-identifier:*")
    client.enroll(name)
    client.ask(name, profile="none")
    empty.stop()
    with empty.open() as ca, ca.database.writing() as connection:
        connection.execute(schema.device_activity.update().values(failure_detail="=HYPERLINK(1)"))
    text = command(empty, "devices", "--csv").stdout_bytes.decode()
    (row,) = csv.DictReader(io.StringIO(text))
    assert (row["identifier"].replace("'", ""), row["state"], row["key_types"]) == (name, "current", "p256")
    assert row["last_failure_detail"] == "'=HYPERLINK(1)"
    assert not [cell for cell in re.split("[,;\n]", text) if cell.strip(' "').startswith(tuple("=+-@"))]


def test_a_database_of_the_first_release_shows_its_devices(tmp_path, command):
    with Dns() as dns, web_server() as web:
        ca = SimpleNamespace(folder=tmp_path / "ca", root=tmp_path / "ca" / "root.pem")
        script = released.python(OLD_CA, ca.folder, validation(dns, ["http-01"], http_port=web.port))
        with subprocess.Popen(script, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as old:
            url, kid, key = old.stdout.readline().split()
            client = Client(url, ca.root)
            client.register(SimpleNamespace(kid=kid, key=key))
            for name in ("blocked", "expired", "renewed"):
                client.enroll(f"{name}.plant.example")
            for days, name in ((70, "overdue"), (0, "revoked")):
                print(days, file=old.stdin, flush=True)
                old.stdout.readline()
                certificate = client.enroll(f"{name}.plant.example")
            client.revoke(certificate)
            client.enroll("renewed.plant.example", key=Key("ed25519"))
            order = client.order("web.example")
            challenge = order.challenge("http-01")
            web.pages[challenge["token"]] = order.key_authorization(challenge)
            order.answer(challenge)
            order.certificate(Key().csr("web.example"))
            old.stdin.close()
    for name in ("blocked.plant.example", "spare.example"):
        released.run("ca", "block", "--dir", ca.folder, name)
    found = command(ca, "devices", "--json")["devices"]
    assert {each["identifier"]: (each["state"], each["proved_by"], *each["key_types"]) for each in found} == {
        "dns:revoked.plant.example": ("revoked", "invitation", "p256"),
        "dns:expired.plant.example": ("expired", "invitation", "p256"),
        "dns:overdue.plant.example": ("overdue", "invitation", "p256"),
        "dns:blocked.plant.example": ("blocked", "invitation", "p256"),
        "dns:spare.example": ("blocked", None),
        "dns:renewed.plant.example": ("current", "invitation", "ed25519"),
        "dns:web.example": ("current", "http-01", "p256"),
    }
