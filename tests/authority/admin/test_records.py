"""`ca certificate`, lists, `ca prune`, and `ca replay` after a restore."""

import json
import os
import shutil
import stat

import pytest
from click.testing import CliRunner
from cryptography import x509
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlalchemy import Engine, event

import authority
from authority.admin import attestation_ca, listing, operations, prune, replay, stations, transfer
from authority.admin.fleet import retirement
from authority.errors import AuthorityError, UsageError
from authority.pki.identifiers import parse_id
from authority.storage import statements
from hsm.errors import BadInput
from pkenroll.cli.ca import listings
from pkenroll.cli.ca.group import ca as group
from tests.support import pkenroll
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Client, Key, certificate_id, identifier, member
from tests.support.ca_peers import Device

DAY = 86400


def run(folder, *arguments):
    return CliRunner().invoke(group, [*map(str, arguments), "--dir", str(folder)], catch_exceptions=False)


def serial_of(der):
    return f"{x509.load_der_x509_certificate(der).serial_number:x}"


def printed_serial(result):
    return f"{x509.load_pem_x509_certificates(result.stdout.encode())[0].serial_number:x}"


def test_certificate_prints_the_newest_chain_and_prefers_the_kem_one(ca, client, name):
    with pytest.raises(AuthorityError, match="has no certificate"):
        run(ca.folder, "certificate", name)
    for _ in range(3):
        chain = client.order(name).chain(Key().csr(name))
        assert (run(ca.folder, "certificate", name).output) == chain.decode()
    kem = client.enroll(name, key=Key("ml-kem-512"))
    signing = client.enroll(name)
    result = run(ca.folder, "certificate", name)
    assert (printed_serial(result), "--key-type p256" in result.stderr) == (serial_of(kem), True)
    assert printed_serial(run(ca.folder, "certificate", name, "--key-type", "P-256")) == serial_of(signing)
    assert json.loads(run(ca.folder, "certificate", name, "--json").stdout)["chain"] == result.stdout
    client.revoke(signing)
    with pytest.raises(AuthorityError, match="is revoked"):
        run(ca.folder, "certificate", name, "--key-type", "p256")


def test_certificate_never_gives_the_kem_key_of_the_device_that_had_the_name_before(ca, client, name):
    client.enroll(name, key=Key("ml-kem-512"))
    run(ca.folder, "release", name)
    successor = member(ca, name).enroll(name)
    assert printed_serial(run(ca.folder, "certificate", name)) == serial_of(successor)


def test_certificate_passes_over_a_retired_key_unless_it_is_asked_for(ca, client, name):
    kem, signing = client.enroll(name, key=Key("ml-kem-512")), client.enroll(name)
    with ca.open() as opened:
        retirement.retire(opened, [parse_id(name)], "kem")
    assert printed_serial(run(ca.folder, "certificate", name)) == serial_of(signing)
    assert printed_serial(run(ca.folder, "certificate", name, "--key-type", "ml-kem-512")) == serial_of(kem)


def test_no_command_takes_a_certificate_of_a_revoked_issuer_for_valid(start_ca, name):
    ca = start_ca()
    client = member(ca, name)
    client.enroll(name, key=Key("ml-kem-512"))
    run(ca.folder, "rotate"), run(ca.folder, "revoke-issuer", 1)
    with pytest.raises(AuthorityError, match="revoked with its issuer"):
        run(ca.folder, "certificate", name)
    assert "by issuer 1, which is revoked" in run(ca.folder, "devices", name).stdout
    signing = client.enroll(name)
    assert {each["issuer"]: each["status"] for each in ca.certificates()} == {1: "revoked", 2: "valid"}
    assert printed_serial(run(ca.folder, "certificate", name)) == serial_of(signing)


def test_blocking_a_name_that_the_ca_has_never_seen_says_so(ca, client, name):
    client.enroll(name)
    mistyped = run(ca.folder, "block", f"x{name}")
    assert "Blocked" not in mistyped.output
    assert "never issued a certificate" in mistyped.stderr
    client.ask(f"x{name}")[0].refused("rejectedIdentifier", "blocked")
    assert run(ca.folder, "block", name).output.startswith("Blocked")


def test_lists_that_span_pages_lose_and_repeat_nothing(new_ca, clock, name, monkeypatch):
    monkeypatch.setattr(statements.pages, "__defaults__", (False, None, 2))
    monkeypatch.setattr(listings, "_ROWS_AT_ONCE", 2)
    ca = new_ca(clock=clock)
    assert json.loads(run(ca.folder, "list", "--json").stdout) == []
    client, serials = member(ca, name), []
    for number in range(5):
        clock.now += number == 4
        serials.append(serial_of(client.order(name).certificate(Key().csr(name))))
    listed = [each["serial"] for each in json.loads(run(ca.folder, "list", "--limit", 0, "--json").stdout)]
    assert (sorted(listed), listed[0]) == (sorted(serials), serials[-1])
    assert [line.split()[0] for line in run(ca.folder, "list", "--limit", 3).stdout.splitlines()] == [
        "SERIAL",
        *listed[:3],
    ]
    assert [
        json.loads(line)["serial"] for line in run(ca.folder, "audit", "--limit", 3).stdout.splitlines()
    ] == serials[2:]
    assert len(json.loads(run(ca.folder, "audit", "--limit", 0, "--json").stdout)) == 7


def test_no_everyday_command_scans_or_sorts_a_table_that_grows(start_ca, name):
    ca, plans = start_ca(), {}
    client = member(ca, name)

    def explain(_connection, cursor, statement, parameters, _context, is_many):
        if statement.startswith(("SELECT", "UPDATE", "DELETE")) and not is_many:
            plans[statement] = [
                row[3] for row in cursor.connection.execute(f"EXPLAIN QUERY PLAN {statement}", parameters)
            ]

    serial = serial_of(client.enroll(name))
    ca.stop()
    event.listen(Engine, "before_cursor_execute", explain)
    try:
        for arguments in (
            *(["list"], ["audit"], ["certificate", name], ["revoke", "--serial", serial, "--reason", "1"]),
            *(["block", name], ["release", name], ["close-account", client.kid, "--release"]),
        ):
            run(ca.folder, *arguments)
    finally:
        event.remove(Engine, "before_cursor_execute", explain)
    assert len(plans) > 15
    for statement, steps in plans.items():
        if any(step.startswith("SCAN") and "anon" not in step for step in steps):
            assert "LIMIT" in statement, (statement, steps)
            assert not any("TEMP B-TREE" in step for step in steps), (statement, steps)


@pytest.fixture
def aged(new_ca, clock, name, monkeypatch):
    """A CA with three certificates that have been replaced long ago, one of them revoked."""
    monkeypatch.setattr(prune, "BATCH", 2)
    ca = new_ca('lifetime = "10d"', clock=clock)
    ca.client, ca.stolen = member(ca, "*.plant.example"), Key()
    ca.old = [ca.client.enroll(name, key=key) for key in (Key(), Key(), ca.stolen)]
    ca.client.revoke(ca.old[2], reason=1)
    ca.dormant = ca.client.enroll(f"dormant.{name}")
    clock.now += 100 * DAY
    ca.listed = ca.client.enroll(name)
    ca.client.revoke(ca.listed)
    clock.now += 12 * DAY
    ca.client.enroll(name)
    return ca


def test_prune_archives_first_and_keeps_what_crls_blocks_and_owners_need(aged, name, tmp_path):
    archive = tmp_path / "archive.jsonl"
    with aged.open() as ca:
        log = list(listing.audit_log(ca))
        counted = prune.prune(ca, 0, None)
        assert len(aged.certificates()) == 6
        assert prune.prune(ca, 0, archive) == counted
        with pytest.raises(UsageError, match="never overwritten"):
            prune.prune(ca, 0, archive)
        left = list(listing.audit_log(ca))
    lines = list(map(json.loads, archive.read_text().splitlines()))
    archived = [x509.load_pem_x509_certificate(each["pem"].encode()) for each in lines if "pem" in each]
    assert set(archived) == set(map(x509.load_der_x509_certificate, aged.old))
    assert [each for each in lines if each.pop("record") == "audit"] + left[:-1] == log
    assert (left[-1]["event"], len(aged.certificates()), stat.S_IMODE(archive.stat().st_mode)) == (
        "pruned",
        3,
        0o600,
    )
    aged.client.revoke(aged.listed).refused("alreadyRevoked")
    aged.client.ask(name, key=aged.stolen)[0].refused("badPublicKey")
    member(aged, "*.plant.example").ask(f"dormant.{name}")[0].refused("rejectedIdentifier")
    assert aged.client.enroll(f"dormant.{name}", replaces=certificate_id(aged.dormant))


def test_prune_removes_nothing_that_it_could_not_archive(aged, tmp_path, monkeypatch):
    def full(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            raise OSError(28, "No space left on device")

    with aged.open() as ca:
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(AuthorityError, match="No space"):
            prune.prune(ca, 0, tmp_path / "archive")
    assert len(aged.certificates()) == 6


def test_a_restored_backup_catches_up_from_the_logs(tmp_path, name):
    ca, copy, log = Ca(tmp_path / "ca"), tmp_path / "copy", tmp_path / "log"
    with ca_process(ca.folder, log=log) as process, ca.open() as opened:
        ca.url = process.url
        client, leaked, invitation = member(ca, "*.plant.example"), member(ca, name), ca.invite(name)
        device, earlier = Device(ca, "permanent-identifier:1"), client.enroll(name)
        transfer.back_up(opened, copy)
        stolen = Key()
        client.revoke(client.enroll(name, key=stolen), reason=1), client.revoke(earlier)
        client.change_key(Key()), client.change_key(Key())
        for each in ("lost", "found"):
            operations.block(opened, parse_id(f"{each}.{name}"))
        operations.unblock(opened, parse_id(f"found.{name}"))
        operations.close_account(opened, leaked.kid), operations.withdraw(opened, invitation.kid)
        attestation_ca.revoke(opened.attestation, device.name)
    (tmp_path / "audit").write_text(run(ca.folder, "audit", "--limit", 0).stdout, "utf-16")
    from_server = json.loads(run(copy, "replay", log, "--json").stdout)
    assert from_server == {
        "repeated": {"revoked": 2, "key_blocked": 1, "account_key_changed": 2},
        "failed": [],
    }
    assert len(json.loads(run(copy, "replay", log, tmp_path / "audit", "--json").stdout)["repeated"]) == 4
    assert run(copy, "replay", tmp_path / "audit").output == "Nothing was changed.\n"
    with authority.running(copy, port=int(ca.url.split(":")[2].split("/")[0])):
        client.ask(name, key=stolen)[0].refused("badPublicKey", "compromised")
        client.revoke(earlier).refused("alreadyRevoked")
        client.ask(f"lost.{name}")[0].refused("rejectedIdentifier", "blocked")
        assert client.enroll(name, f"found.{name}")
        leaked.post(leaked.kid).refused("unauthorized")
        Client(ca.url, ca.root).register(invitation).refused("unauthorized")
        assert device.attest(client.order(device.name), Key())["status"] == "invalid"


def test_replay_says_what_it_cannot_read_or_repeat(tmp_path):
    folder, log = Ca(tmp_path / "ca").folder, tmp_path / "log"
    log.write_text("revoked serial=1\n")
    with pytest.raises(UsageError, match="no entry"):
        run(folder, "replay", log)
    entry = json.dumps(
        {"time": "2030-01-01T00:00:00Z", "message": "revoked", "serial": "4" * 32, "issuer": 7, "reason": 0}
    )
    log.write_text(f"Jan 01 ca[1]: {entry}\n{entry[:-5]}\n")
    with pytest.raises(UsageError, match="line 2: this entry is damaged"):
        run(folder, "replay", log)
    log.write_text(entry)
    assert (
        "line 1: revoked: this CA has no issuer 7"
        in pkenroll("ca", "replay", "--dir", folder, log, status=1).stderr
    )


def test_replay_takes_nothing_that_a_client_wrote_into_a_text_log(tmp_path, name):
    ca, log = Ca(tmp_path / "ca"), tmp_path / "log"
    forged = json.dumps({"time": "2030-01-01", "event": "blocked", "identifier": name})
    token = run(ca.folder, "attestation", "add-station", "line", "--allow", "permanent-identifier:A*").stdout
    with ca_process(ca.folder, log=log, log_format="text") as process:
        asked = {
            "token": token.strip(),
            "publicKey": "",
            "identifiers": [identifier(f"permanent-identifier:{forged}")],
        }
        url = process.url.replace("directory", "attestation/v1/certify")
        Client(process.url, ca.root).http("POST", url, json.dumps(asked)).refused("unauthorized")
    assert f"{forged}\n" in log.read_text()
    with pytest.raises(UsageError, match="no entry"):
        run(ca.folder, "replay", log)


def test_replay_removes_a_station_again_but_not_its_successor_and_tells_of_a_gap(tmp_path, clock):
    ca, copy, log = Ca(tmp_path / "ca", clock=clock), tmp_path / "copy", tmp_path / "log"

    def change(station, add):
        clock.now += 1
        with opened.database.writing() as connection:
            if add:
                stations.add(connection, clock.now, station, ["permanent-identifier:*"], False, None)
            else:
                stations.remove(connection, clock.now, station)

    with ca.open() as opened:
        change("renewed", True), change("renewed", False), change("renewed", True), change("stolen", True)
        transfer.back_up(opened, copy)
        change("stolen", False), change("stolen", True)
    log.write_text(run(ca.folder, "audit").stdout)
    assert run(copy, "replay", log).output == "Repeated station_removed: 1.\n"
    assert [each["name"] for each in json.loads(run(copy, "attestation", "stations", "--json").stdout)] == [
        "renewed"
    ]
    log.write_text(json.dumps({"time": "2030-01-01", "message": "7 lines of the log were lost, because"}))
    assert "line 1: the log has a gap" in json.loads(run(copy, "replay", log, "--json").stdout)["failed"][0]


def test_replay_leaves_retired_just_the_keys_that_were_retired_last(new_ca, clock, tmp_path):
    ca, copy, log = new_ca(clock=clock), tmp_path / "copy", tmp_path / "log"
    client = member(ca, "dns:*")

    def act(*steps):
        for step in steps:
            what, name = step.split()
            clock.now += 1
            if what in ("p256", "ml-kem-512"):
                client.enroll(f"{name}.example", key=Key(what))
            else:
                kind = "kem" if what == "retire-kem" else None
                retirement.retire(opened, [parse_id(f"{name}.example")], kind, what == "undo")

    def retired(folder):
        devices = json.loads(run(folder, "devices", "--all", "--json").stdout)["devices"]
        held = ((device["identifier"], each) for device in devices for each in device["certificates"])
        return {(name, each["kind"]): each["retired"] for name, each in held if each["retired"]}

    with ca.open() as opened:
        act(*(f"p256 {name}" for name in "abcdefgh"), "ml-kem-512 b", "ml-kem-512 c")
        act("retire e", "retire f", "retire g", "retire h", "undo h")
        (tmp_path / "earlier").write_text(run(ca.folder, "audit").stdout)
        act("undo f", "p256 g", "retire h")
        transfer.back_up(opened, copy)
        assert run(copy, "replay", tmp_path / "earlier").output == "Nothing was changed.\n"
        act(
            "retire a",
            "retire-kem b",
            "retire c",
            "p256 c",
            "retire d",
            "undo d",
            "undo e",
            "p256 i",
            "retire i",
        )
    log.write_text(run(ca.folder, "audit").stdout)
    assert run(copy, "replay", log).output == "Repeated retired: 3.\nRepeated retirement_undone: 1.\n"
    wanted = [("dns:a.example", "signing"), ("dns:b.example", "kem"), ("dns:c.example", "kem")]
    assert retired(copy) == {
        each: retired(ca.folder)[each] for each in [*wanted, ("dns:h.example", "signing")]
    }
    assert run(copy, "replay", log).output == "Nothing was changed.\n"


def test_replay_says_that_a_backup_still_trusts_a_revoked_issuer(tmp_path):
    folder, copy, log = Ca(tmp_path / "ca").folder, tmp_path / "copy", tmp_path / "log"
    run(folder, "backup", "--out", copy), run(folder, "rotate"), run(folder, "revoke-issuer", 1)
    log.write_text(run(folder, "audit").stdout)
    (failure,) = json.loads(run(copy, "replay", log, "--json").stdout)["failed"]
    assert "run: pkenroll ca rotate, and then pkenroll ca revoke-issuer 1" in failure
    run(copy, "rotate"), run(copy, "revoke-issuer", 1)
    assert json.loads(run(copy, "replay", log, "--json").stdout)["failed"] == []


def test_a_broken_link_is_never_taken_for_an_absent_file_and_stops_no_backup(tmp_path):
    ca = Ca(tmp_path / "ca")
    inventory = ca.folder / "attestation" / "inventory.csv"
    inventory.unlink(missing_ok=True)
    inventory.symlink_to("unmounted")
    with pytest.raises(BadInput, match=r"inventory\.csv"), ca:
        pass
    shutil.rmtree(ca.folder / "crls")
    (ca.folder / "crls").symlink_to("unmounted")
    assert f"cannot read {ca.folder / 'crls'}" in run(ca.folder, "crl").stderr
    run(ca.folder, "backup", "--out", tmp_path / "copy")
    assert os.readlink(tmp_path / "copy" / "crls") == "unmounted"


def test_a_serial_that_a_backup_lacks_is_revoked_without_its_issuers_key(tmp_path):
    folder = Ca(tmp_path / "ca").folder
    (folder / "issuers" / "1" / "key.pem").unlink()
    assert run(folder, "revoke", "--serial", "4" * 32, "--issuer", 1).stdout == f"Revoked {'4' * 32}.\n"


_values = st.recursive(st.none() | st.integers() | st.text(max_size=4), st.lists, max_leaves=2)
_members = [
    "serial",
    "issuer",
    "reason",
    "key",
    "identifier",
    "account",
    "kid",
    "keys",
    "thumbprint",
    "public_key",
]


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    with Ca(tmp_path_factory.mktemp("ca")).open() as opened:
        yield opened


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    kind=st.sampled_from(sorted(replay._HANDLERS)),
    members=st.dictionaries(st.sampled_from(_members), _values),
)
def test_any_entry_is_repeated_or_reported(empty, kind, members):
    log = empty.folder / "log"
    log.write_text(json.dumps({"time": "2030-01-01T00:00:00Z", "event": kind, **members}))
    done = replay.replay(empty, [log])
    assert done.failed or kind == "blocked"
