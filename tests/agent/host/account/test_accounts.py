"""Further invitations, a CA that is restored from a backup, and a CA with a new address or new roots."""

import asyncio
import contextlib
import itertools
import json
import shutil

import pytest

from agent.core.acme.replies import Problem
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError, EnrollError
from agent.host import enrollment, generate_key, management
from agent.host.account import moving
from agent.host.state.store import CertificateStore
from pkenroll.cli.account import rollover
from tests.support import pkenroll, released
from tests.support.agent import Agent, invited, problem, with_account
from tests.support.ca import Ca
from tests.support.disk import Disk, PowerCut
from tests.support.pebble import write_tls_pair

STEPS_OF_A_WRITE = 4  # open, sync, rename, sync the folder


def invitation(ca, name, **limits):
    made = ca.invite(f"dns:{name}", **limits)
    return made.kid, made.key


def accounts_made(wire):
    return [e for e in wire.log if e.response.status == 201 and e.kind != "newOrder"]


def account_url(agent):
    async def url(connection):
        return await (await connection.account()).url()

    return with_account(agent, url)


@pytest.mark.parametrize("how", ["enroll", "run --config"])
def test_the_right_invitation_works_after_a_wrong_one(agent, ca, wire, name, how):
    with pytest.raises(Problem, match=name):
        agent.enroll(invitation=invitation(ca, f"other.{name}"))
    wrong = account_url(agent)
    if how == "enroll":
        assert agent.enroll()
    else:
        asyncio.run(enrollment.adopt(agent.wanted(), agent.clock))
        assert agent.renew(force=True)
    assert account_url(agent) != wrong
    del wire.log[:]
    assert agent.renew(force=True)
    assert (len(wire.sent("newOrder")), accounts_made(wire)) == (1, [])


def test_an_invitation_that_release_0_1_0_ignored_is_redeemed(agent, ca, tmp_path, name):
    common = ["enroll", "--state", agent.state.root, "--ca", ca.url, "--trust", ca.root, "--id", name]
    for kid, key in (invitation(ca, f"other.{name}"), agent.options["invitation"]):
        (tmp_path / "eab").write_text(json.dumps({"kid": kid, "key": key}))
        released.run(*common, "--eab-key-file", tmp_path / "eab", status=1)
    assert agent.enroll()
    released.run("renew", "--state", agent.state.root, "--force")


def test_an_invitation_that_fails_costs_neither_the_account_nor_the_invitation_before(agent, wire, caplog):
    agent.enroll()
    url, (kid, key) = account_url(agent), agent.options["invitation"]
    for wrong in ("A", "B"):
        assert agent.enroll(force=True, invitation=(wrong * len(kid), key))
    assert "the new invitation is not used" in caplog.text
    assert (account_url(agent), len(accounts_made(wire))) == (url, 1)
    stored = {
        path.name: json.loads(path.read_text())["values"] for path in agent.state.accounts.glob("*/*.json")
    }
    assert stored["ca.json"]["invitation"] == [kid, key]
    assert len(stored["key.json"]) == 2


def test_an_invitation_for_other_names_leaves_each_certificate_its_account(agent, ca, name):
    agent.enroll()
    second = Agent(
        agent.state.root, ca, name="second", id=[f"x{name}"], invitation=invitation(ca, f"x{name}")
    )
    assert second.enroll()
    assert agent.renew(force=True)
    assert second.renew(force=True)
    asyncio.run(management.revoke(agent.store, "unspecified", False, agent.clock))
    assert agent.health().state == "revoked"


def test_enroll_redeems_at_once_and_an_image_with_a_newer_invitation_does_not(agent, ca, wire, name):
    agent.enroll()
    asyncio.run(enrollment.adopt(agent.wanted(invitation=invitation(ca, name)), agent.clock))
    assert agent.renew(force=True)
    assert len(accounts_made(wire)) == 1
    assert not agent.enroll(invitation=invitation(ca, name))
    assert len(accounts_made(wire)) == 2
    assert agent.renew(force=True)


@pytest.mark.parametrize("is_noted", [True, False], ids=["noted", "as release 0.1.0 left it"])
def test_a_refused_name_does_not_spend_the_same_invitation_again(agent, wire, is_noted):
    agent.enroll()
    if not is_noted:
        with_account(agent, lambda connection: asyncio.sleep(0, connection.notes.set(redeemed=None)))
    for _ in range(2):
        with pytest.raises(Problem):
            agent.enroll(id=["elsewhere.example"])
    assert len(accounts_made(wire)) == 1


def test_an_account_that_was_closed_is_not_replaced_unasked(agent, wire):
    async def close(connection):
        await (await connection.account()).update({"status": "deactivated"})
        connection.notes.set(redeemed=None)

    agent.enroll()
    with_account(agent, close)
    with pytest.raises(Problem):
        agent.renew(force=True)
    assert len(accounts_made(wire)) == 1


def test_a_new_invitation_takes_over_from_an_account_that_the_ca_has_closed(agent, ca, name):
    async def close(connection):
        await (await connection.account()).update({"status": "deactivated"})

    agent.enroll()
    closed = account_url(agent)
    with_account(agent, close)
    assert not agent.enroll(invitation=invitation(ca, f"new.{name}"))
    assert account_url(agent) != closed


def test_an_invitation_is_redeemed_after_the_agent_made_a_fresh_account_by_itself(agent, ca, wire, name):
    agent.enroll()
    for copy in agent.state.accounts.glob("*/key.*"):
        copy.unlink()
    with pytest.raises(Problem):
        agent.renew(force=True)
    assert len(accounts_made(wire)) == 2
    given = invitation(ca, name, uses=1)
    with contextlib.suppress(Problem):  # the names are still the lost account's
        agent.enroll(invitation=given)
    binding = json.loads(accounts_made(wire)[2].payload)["externalAccountBinding"]
    assert json.loads(b64url_decode(binding["protected"]))["kid"] == given[0]


@pytest.mark.slow
def test_a_single_use_invitation_survives_a_power_cut_at_every_write(ca, tmp_path, name):
    for point in itertools.count(1, STEPS_OF_A_WRITE):
        (root := tmp_path / str(point)).mkdir()
        agent = invited(root / "state", ca, f"a{point}.{name}")
        agent.enroll()
        new = f"b{point}.{name}"
        second = Agent(root / "state", ca, name="b", id=[new], invitation=invitation(ca, new, uses=1))
        disk = Disk(agent.state.accounts, point, PowerCut)
        with disk.failing():
            second.enroll()
        disk.lose_what_was_not_synced()
        second.enroll()
        assert second.health().state == "valid"
        assert agent.renew(force=True)
        if not disk.failed:
            break
    assert point > 30


@pytest.fixture
def restored(start_ca, tmp_path, name):
    """Makes an enrolled agent, whose CA is restored to before it rolled its account key so many times."""

    def make(rollovers):
        agent = invited(tmp_path / "state", ca := start_ca(), name)
        agent.enroll()
        ca.stop()
        shutil.copytree(ca.folder, tmp_path / "backup")
        ca.start()
        for _ in range(rollovers):
            with_account(agent, lambda connection: connection.roll_over(None))
        ca.stop()
        shutil.rmtree(ca.folder)
        shutil.copytree(tmp_path / "backup", ca.folder)
        agent.ca = ca.start()
        return agent

    return make


def test_a_key_change_that_a_restored_ca_has_lost_is_repeated(restored, wire):
    agent = restored(rollovers=1)
    url = account_url(agent)
    assert agent.renew(force=True)
    assert account_url(agent) == url
    del wire.log[:]
    assert agent.renew(force=True)
    assert all(exchange.response.status < 400 for exchange in wire.log)


def test_a_key_change_that_cannot_be_repeated_says_what_to_do_and_that_works(restored, name):
    agent = restored(rollovers=2)
    with pytest.raises(EnrollError, match=r"restored from an older backup.\n.*--recover"):
        agent.renew(force=True)
    pkenroll("ca", "release", "--dir", agent.ca.folder, f"dns:{name}")
    assert agent.enroll(force=True, invitation=invitation(agent.ca, name))


def test_a_rollover_is_reported_as_done_when_the_ca_will_not_show_the_account(agent, wire, capsys):
    def fail_after_the_change(exchange):
        if any("key" in each.url.rpartition("/")[2].lower() for each in wire.log):
            exchange.response = problem(400, "malformed")

    agent.enroll()
    del wire.log[:]
    wire.before = fail_after_the_change
    rollover.callback(agent.state.root, None, None, False)
    assert "the key is changed, but" in capsys.readouterr().err
    wire.before = None
    assert agent.renew(force=True)


@pytest.fixture(scope="module")
def two_hosts(tmp_path_factory):
    with Ca(tmp_path_factory.mktemp("ca"), hosts=("127.0.0.1", "localhost")) as ca:
        ca.new_url = ca.url.replace("127.0.0.1", "localhost")
        yield ca


def move(agent, to):
    return with_account(agent, lambda connection: moving.move(agent.state, connection, to))


def secrets(agent):
    return {path.read_bytes() for path in agent.state.root.glob("**/key.*")}


def test_a_move_keeps_the_account_the_names_and_the_keys(two_hosts, tmp_path, wire, name):
    agent = invited(tmp_path, two_hosts, name)
    agent.enroll()
    agent.enroll(name="second", id=[f"b.{name}"])
    before, live = secrets(agent), agent.live_files()
    for _ in range(2):
        pkenroll("account", "move", "--state", tmp_path, "--to", two_hosts.new_url)
    assert (secrets(agent), agent.live_files(), agent.health().ca) == (before, live, two_hosts.new_url)
    del wire.log[:]
    assert not agent.enroll()  # with the old URL, as a settings file still has it
    assert not agent.enroll(ca=two_hosts.new_url)
    assert agent.renew(force=True)
    assert "replaces" in json.loads(wire.sent("newOrder")[0].payload)
    assert all("//localhost:" in exchange.url for exchange in wire.log)
    assert (accounts_made(wire), len(list(agent.state.accounts.iterdir()))) == ([], 1)
    assert CertificateStore(agent.state, "second").settings().ca == two_hosts.new_url
    released.run("renew", "--state", tmp_path, "--force")
    move(agent, two_hosts.url)
    assert agent.renew(force=True)
    assert "//127.0.0.1:" in wire.log[-1].url


@pytest.mark.parametrize("knows_the_key", [False, True])
def test_a_move_to_another_ca_is_refused_and_changes_nothing(
    agent, ca, start_ca, tmp_path, name, knows_the_key
):
    other, key = start_ca(), str(tmp_path / "account.pem")
    generate_key("p256", key)
    (tmp_path / "both.pem").write_bytes(ca.root.read_bytes() + other.root.read_bytes())
    agent.enroll(trust=tmp_path / "both.pem", account_key=key)
    if knows_the_key:
        invited(tmp_path / "elsewhere", other, name, account_key=key).enroll()
    files = {path: path.read_bytes() for path in agent.state.root.rglob("*.json")}
    with pytest.raises(ConfigError, match="is another CA"):
        move(agent, other.url)
    assert files == {path: path.read_bytes() for path in agent.state.root.rglob("*.json")}


def test_a_move_does_not_overwrite_another_account(two_hosts, tmp_path, name):
    agent, state = invited(tmp_path, two_hosts, name), ["--state", tmp_path]
    agent.enroll()
    with pytest.raises(Problem):
        agent.enroll(ca=two_hosts.new_url)
    command = ["account", "move", *state, "--ca", two_hosts.url, "--to", two_hosts.new_url]
    assert "account forget" in pkenroll(*command, status=2).stderr
    pkenroll("account", "forget", *state, "--ca", two_hosts.new_url, "--yes")
    pkenroll(*command)
    assert agent.renew(force=True)


@pytest.mark.parametrize("repeats", [False, True], ids=["renewing", "moving again"])
def test_a_move_that_is_cut_at_any_write_leaves_a_device_that_renews(
    two_hosts, tmp_path, wire, name, repeats
):
    for point in itertools.count(1, 2):
        (root := tmp_path / str(point)).mkdir()
        agent = invited(root / "state", two_hosts, f"p{point}.{name}")
        agent.enroll()
        disk = Disk(root, point, PowerCut)
        with disk.failing():
            move(agent, two_hosts.new_url)
        disk.lose_what_was_not_synced()
        del wire.log[:]
        if repeats:
            move(agent, two_hosts.new_url)
        assert agent.renew(force=True)
        assert accounts_made(wire) == []
        assert not repeats or agent.health().ca == two_hosts.new_url
        if not disk.failed:
            break
    assert point > 10


def test_a_host_takes_new_roots_only_if_they_verify_its_ca(agent, ca, tmp_path):
    agent.enroll()
    update, stranger = (
        ["account", "update", "--state", agent.state.root, "--trust"],
        write_tls_pair(tmp_path)[0],
    )
    assert "cannot verify" in pkenroll(*update, stranger, status=1).stderr
    assert agent.renew(force=True)
    (tmp_path / "both.pem").write_bytes(stranger.read_bytes() + ca.root.read_bytes())
    pkenroll(*update, tmp_path / "both.pem")
    assert len(with_account(agent, lambda connection: asyncio.sleep(0, connection.roots))) == 2


def test_a_move_follows_a_ca_whose_url_setting_has_changed(start_ca, tmp_path, wire, name):
    ca = start_ca(hosts=("127.0.0.1", "localhost"))
    agent = invited(tmp_path, ca, name)
    agent.enroll()
    ca.restart(f'url = "https://localhost:{ca.port}"')
    move(agent, f"https://localhost:{ca.port}/directory")
    assert agent.renew(force=True)
    assert len(accounts_made(wire)) == 1
