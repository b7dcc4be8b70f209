"""`pkenroll ca`, and the manual's page about it."""

import json
import signal
import stat
import subprocess
import sys

import pytest
from click.testing import CliRunner
from cryptography import x509

from authority import Invitation, running
from authority.errors import UsageError
from pkenroll.cli.ca.group import ca as group
from tests.support import free_port, pkenroll
from tests.support.ca import Ca, ca_process
from tests.support.ca_client import Client, member
from tests.support.manual import run_page


def run(*arguments):
    """In this process, which is quicker. Returns the JSON result."""
    result = CliRunner().invoke(group, [*map(str, arguments), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_init_invite_and_serve_make_a_ca_that_logs_json_and_stops_on_sigterm(tmp_path, name):
    folder, log = tmp_path / "ca", tmp_path / "log"
    pkenroll("ca", "init", "--dir", folder, "--host", "127.0.0.1")
    made = json.loads(
        pkenroll("ca", "invite", "--dir", folder, "--allow", name, "--expires", "1h", "--json").stdout
    )
    with ca_process(folder, log=log) as process:
        client = Client(process.url, process.root)
        client.register(Invitation(**made))
        client.enroll(name)
        client.ask("\x1b[2J\nforged")
        secrets = [path for path in folder.rglob("*") if path.name.startswith(("key", "authority.db"))]
        assert len(secrets) == 8
        assert {stat.S_IMODE(path.stat().st_mode) for path in secrets} == {0o600}
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 0
    events = [json.loads(line)["message"] for line in log.read_text().splitlines()]
    assert events == ["started", "account_created", "challenge_valid", "issued", "refused", "stopped"]
    assert made["key"] not in log.read_text() + json.dumps(run("audit", "--dir", folder))


def test_the_operators_commands_act_on_a_running_ca(start_ca, name, tmp_path):
    ca = start_ca()
    client, where = member(ca, "*.plant.example"), ("--dir", ca.folder)
    first, second, third = (
        f"{x509.load_der_x509_certificate(client.enroll(f'{n}.{name}')).serial_number:x}" for n in "abc"
    )
    assert len(run("list", *where, "--limit", 2)) == 2
    assert run("revoke", *where, "--serial", first.upper(), "--reason", "Superseded") == {"revoked": [first]}
    assert run("revoke", *where, "--id", f"b.{name}") == {"revoked": [second]}
    assert run("block", *where, f"C.{name}") == {"revoked": [third]}
    client.ask(f"c.{name}")[0].refused("rejectedIdentifier")
    run("unblock", *where, f"c.{name}")
    run("release", *where, f"c.{name}")
    assert run("rotate", *where) == {"issuer": 2}
    member(ca, f"c.{name}").enroll(f"c.{name}")
    listed = run("list", *where, "--id", f"c.{name}")
    assert {(each["issuer"], each["status"]) for each in listed} == {(1, "revoked"), (2, "valid")}
    assert [len(x509.load_pem_x509_crl(text.encode())) for text in run("crl", *where)["crls"]] == [3, 0]
    run("withdraw", *where, ca.invite(name).kid)
    assert run("close-account", *where, client.kid)["released"] == 0
    client.post(client.kid).refused("unauthorized")
    assert [each["event"] for each in run("audit", *where, "--limit", 2)] == [
        "invitation_withdrawn",
        "account_revoked",
    ]
    successor = member(ca, "*.plant.example")
    successor.ask(f"a.{name}")[0].refused("rejectedIdentifier", "another account")
    assert run("close-account", *where, client.kid, "--release")["released"] == 2
    assert successor.enroll(f"a.{name}", f"b.{name}")
    successor.ask(f"c.{name}")[0].refused("rejectedIdentifier", "another account")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return Ca(tmp_path_factory.mktemp("ca")).folder


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("init --host 127.0.0.1", "not empty"),
        ("invite --allow hardware-module:*", "no invitation can"),
        ("invite --allow dns:a_b*", "not a pattern"),
        ("invite --allow ip:ten*", "not a pattern"),
        ("invite --allow email:*", "not a pattern"),
        ("invite --allow * --uses 0", "uses"),
        ("invite --allow * --expires soon", "not a duration"),
        ("invite --allow * --expires 0s", "1 second to 100 years"),
        ("invite --allow permanent-identifier:\u200b*", "not a pattern"),
        ("attestation add-station a --allow permanent-identifier:* --expires 9999999999y", "100 years"),
        ("attestation add-station a/b --allow permanent-identifier:*", "name has"),
        ("attestation add-station a --allow dns:*", "patterns of"),
        ("attestation revoke permanent-identifier:1", "no attestation certificate"),
        ("attestation remove-station \udcff", "no station"),
        ("revoke --serial 00ff", "no certificate with the serial"),
        ("revoke --id a.example", "no certificate for"),
        ("revoke --serial 1 --reason bored", "keyCompromise"),
        ("block a..b", "not an identifier"),
        ("unblock a.example", "not blocked"),
        ("release a.example", "no account"),
        ("close-account x", "no account"),
        ("withdraw x", "no invitation"),
        ("rotate --key-type ml-kem-768", "cannot sign"),
        ("move-database --to authority.db", "already"),
        ("move-database --to mysql://u:hunter2@127.0.0.1/x", "postgresql://"),
        ("move-database --to postgresql:/u:hunter2@127.0.0.1/x", "postgresql://"),
        ("move-database --to password=hunter2", "postgresql://"),
    ],
)
def test_a_wrong_command_says_why_with_status_2(folder, command, message):
    with pytest.raises(Exception, match=message) as failure:
        run(*command.split(), "--dir", folder)
    assert failure.value.exit_status == 2
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize(
    "options", [("--key-type", "ml-kem-768"), ("--name", "x" * 41), ("--key", "absent.pem")]
)
def test_an_init_that_fails_leaves_nothing_behind(tmp_path, options):
    with pytest.raises(Exception, match=r"cannot|must be") as failure:
        run("init", "--dir", tmp_path, "--host", "127.0.0.1", *options)
    assert failure.value.exit_status == 2
    assert not list(tmp_path.iterdir())


def test_a_database_that_is_down_is_try_later_and_its_password_is_not_shown(tmp_path):
    url = f"postgresql://ca:hunter2@127.0.0.1:{free_port()}/ca"
    (tmp_path / "authority.toml").write_text(f'hosts = ["ca"]\ndatabase = "{url}"')
    assert "hunter2" not in pkenroll("ca", "list", "--dir", tmp_path, status=75).stderr


def test_a_password_with_an_at_sign_is_not_taken_for_a_host_and_shown(folder):
    url = f"postgresql://ca:x@hunter2@127.0.0.1:{free_port()}/ca?hostaddr=127.0.0.1"
    with pytest.raises(Exception, match="%40") as failure:
        run("move-database", "--dir", folder, "--to", url)
    assert "hunter2" not in str(failure.value)


def test_an_address_that_cannot_be_listened_on_is_a_usage_error(folder, start_ca):
    with pytest.raises(UsageError, match="cannot listen"), running(folder, "\udcff"):
        pass
    with pytest.raises(UsageError, match="cannot serve metrics"):
        start_ca(f'metrics = "127.0.0.1:{start_ca().port}"')


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, authority, pkenroll.cli.ca.group\n"
    script += "print({'sqlalchemy', 'uvicorn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_commands_in_the_manual_run_as_written(tmp_path, postgres):
    run_page("docs/ca.md", tmp_path, [8443], DATABASE_URL=postgres.new_database())
    assert [each["status"] for each in run("list", "--dir", tmp_path / "ca")] == ["revoked"]
