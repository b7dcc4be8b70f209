"""`--group`, as another user sees it, and the mounts that a container needs."""

import contextlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import pytest

from agent.core.errors import ConfigError, EnrollError
from agent.host.options import enrollment_from
from agent.host.state import store
from pkenroll import open_live_key, tls_context
from tests.support import ROOT, missing, program
from tests.support.agent import invited

USER, GROUP, OTHER_GROUP = 40001, 40002, 40003
LIVE_FILES = {"cert.pem", "chain.pem", "fullchain.pem", "key.pem"}


@pytest.fixture
def agent(ca, name):
    """In a folder that other users can reach, and under the umask of the systemd unit."""
    if os.geteuid():
        missing("root's right to act as another user")
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        umask = os.umask(0o077)
        yield invited(Path(folder, "state"), ca, name, group=str(GROUP))
        os.umask(umask)


@contextlib.contextmanager
def acting_as(group):
    groups, gid = os.getgroups(), os.getegid()
    os.setgroups([])
    os.setegid(group)
    os.seteuid(USER)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(gid)
        os.setgroups(groups)


def readable(folder, group):
    """The names of the files under it that a member of the group can read."""
    files = [path for path in Path(f"{folder}/").rglob("*") if path.is_file()]
    with acting_as(group):
        return {path.name for path in files if os.access(path, os.R_OK, effective_ids=True)}


def test_the_group_reads_the_live_files_after_every_renewal_and_nothing_else(agent):
    agent.enroll()
    for _ in range(3):
        assert readable(agent.store.link, GROUP) == readable(agent.state.root, GROUP) == LIVE_FILES
        assert readable(agent.state.root, OTHER_GROUP) == set()
        agent.renew(force=True)


def test_the_group_has_the_new_pair_from_the_moment_that_it_is_live(agent, monkeypatch):
    agent.enroll()
    seen, sync = [], store.durable.sync_folder

    def look(folder):
        if folder == agent.state.live:
            seen.append(readable(agent.store.link, GROUP))
        sync(folder)

    monkeypatch.setattr(store.durable, "sync_folder", look)
    agent.renew(force=True)
    assert seen == [LIVE_FILES]


@pytest.mark.parametrize("force", [False, True], ids=["with no order", "with an order"])
def test_a_group_is_added_changed_and_taken_away(agent, name, force):
    agent.enroll(group=None)
    for number, group in enumerate((GROUP, OTHER_GROUP, None)):
        names = [f"n{number}.{name}"] if force else [name]
        assert agent.enroll(group=group and str(group), id=names) == force
        for member_of in (GROUP, OTHER_GROUP):
            assert ("key.pem" in readable(agent.state.root, member_of)) == (member_of == group)


def test_each_certificate_has_its_own_group(agent, name):
    agent.enroll()
    agent.enroll(name="other", id=[f"b.{name}"], group=str(OTHER_GROUP))
    assert (
        readable(agent.store.link, GROUP) == readable(agent.state.live / "other", OTHER_GROUP) == LIVE_FILES
    )
    assert readable(agent.state.live / "other", GROUP) == set()


def test_access_comes_back_before_the_ca_is_asked_after_systemd_resets_the_folder(agent, wire):
    agent.enroll()
    agent.state.root.chmod(0o700)
    seen = []
    wire.before = lambda _: seen.append(readable(agent.store.link, GROUP))
    assert not agent.enroll()
    assert seen[0] == LIVE_FILES


def test_a_group_that_cannot_be_given_the_files_is_reported_and_renewal_goes_on(agent, monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    agent.enroll()
    live = agent.live_files()
    with monkeypatch.context() as patch:
        patch.setattr(os, "chown", refuse)
        with pytest.raises(EnrollError, match="cannot be given the files: Operation not permitted"):
            agent.renew(force=True)
    assert (agent.health().state, agent.live_files() == live) == ("failing", False)
    assert "key.pem" not in readable(agent.store.link, 0)
    agent.clock.lead += 120
    assert not agent.renew()
    assert (agent.health().state, readable(agent.store.link, GROUP)) == ("valid", LIVE_FILES)


def test_a_member_of_the_group_can_use_the_library(agent):
    agent.enroll()
    trust = agent.store.link / "chain.pem"
    with open_live_key(agent.state.root) as ours, acting_as(GROUP), open_live_key(agent.state.root) as key:
        assert key.spki == ours.spki
        tls_context(agent.state.root, trust=trust)
    with acting_as(OTHER_GROUP), pytest.raises(ConfigError, match="enroll --group"):
        tls_context(agent.state.root, trust=trust)


def test_a_group_that_is_unknown_or_not_ours_is_refused_before_any_order(agent):
    with pytest.raises(ConfigError, match="there is no group 'no-such-group'"):
        agent.wanted(group="no-such-group")
    with acting_as(OTHER_GROUP), pytest.raises(ConfigError, match="SupplementaryGroups"):
        agent.wanted(trust=None)


@pytest.mark.parametrize("written", ["0", '"0"', '" root "'])
def test_a_settings_file_names_a_group_or_gives_its_number(agent, tmp_path, written):
    (tmp_path / "enroll.toml").write_text(f'ca = "https://ca.example"\nid = "a.example"\ngroup = {written}')
    assert enrollment_from({}, tmp_path / "enroll.toml").settings.group in ("0", "root")


def test_the_manuals_mounts_show_a_container_each_new_pair_and_no_account(agent, tmp_path):
    agent.enroll()
    mounts = re.findall(r"--volume /var/lib/pkenroll/(\S+):(/\S+):ro", (ROOT / "docs/renewal.md").read_text())
    assert mounts
    script = "".join(
        f"mkdir -p .{inside} && mount --bind {agent.state.root / outside} .{inside} && "
        for outside, inside in mounts
    )
    script += "echo ready && while read _; do sed -n 2p */live/default/key.pem; done; find . -name 'key.json'"
    command = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", script]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as container:
        if not container.stdout.readline():
            missing("the right to make a mount namespace")
        for _ in range(3):
            agent.renew(force=True)
            container.stdin.write(b"\n")
            assert container.stdout.readline() == agent.live_files()["key.pem"].splitlines(True)[1]
        assert container.communicate()[0] == b""
