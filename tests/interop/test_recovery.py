"""Our agent and certbot, each after losing its account key."""

import json
import shutil

from tests.interop.test_ca_clients import call
from tests.support import pkenroll
from tests.support.attestation import command_here
from tests.support.ca import start_ca
from tests.support.manual import run_page

__all__ = ["start_ca"]

NAME = "pump-7.plant.example"


def recovery_of(ca, file):
    """Saved as a person would: the command's plain output."""
    file.write_text(command_here("ca", "invite", "--dir", ca.folder, "--recover", NAME).stdout)
    return file


def test_the_agent_redeems_it_even_after_it_made_a_fresh_account(start_ca, tmp_path):
    ca, state, copy = start_ca(), tmp_path / "state", tmp_path / "copy"
    shared = ca.invite("dns:*.plant.example")
    (tmp_path / "shared").write_text(json.dumps({"kid": shared.kid, "key": shared.key}))

    def enroll(where, invitation, *more, status=0):
        options = ["--state", where, "--ca", ca.url, "--trust", ca.root, "--id", NAME]
        return pkenroll("enroll", *options, "--eab-key-file", invitation, *more, status=status).stderr

    enroll(state, tmp_path / "shared")
    shutil.copytree(state, copy, symlinks=True)
    shutil.rmtree(state / "accounts")
    assert "another account" in enroll(state, tmp_path / "shared", "--force", status=1)

    invitation = recovery_of(ca, tmp_path / "recovery")
    enroll(state, invitation)
    pkenroll("renew", "--state", state, "--force")
    assert len(ca.certificates()) >= 2
    assert "used up" in enroll(tmp_path / "second", invitation, status=1)
    refused = pkenroll("renew", "--state", copy, "--force", status=1)
    assert "revoked" in refused.stdout + refused.stderr


def test_certbot_redeems_it(start_ca, tmp_path):
    ca = start_ca()

    def certbot(home, kid, key, status=0):
        places = [f"--{kind}-dir={tmp_path / home / kind}" for kind in ("config", "work", "logs")]
        account = [
            "--agree-tos",
            "--register-unsafely-without-email",
            f"--eab-kid={kid}",
            f"--eab-hmac-key={key}",
        ]
        order = [
            "certonly",
            "-n",
            "--server",
            ca.url,
            "--force-renewal",
            "--webroot",
            "-w",
            tmp_path,
            "-d",
            NAME,
        ]
        return call("certbot", *order, *places, *account, status=status, REQUESTS_CA_BUNDLE=str(ca.root))

    first = ca.invite(NAME)
    certbot("old", first.kid, first.key)
    _, kid, _, key = recovery_of(ca, tmp_path / "recovery").read_text().split()
    certbot("new", kid, key)
    assert len(ca.certificates()) == 2
    assert "used up" in certbot("second", kid, key, status=1)
    assert "revoked" in certbot("old", first.kid, first.key, status=1)


def test_the_guide_works_as_written(tmp_path):
    run_page("docs/recovery.md", tmp_path, ports=[8443])
    assert '"account_recovered"' in command_here("ca", "audit", "--dir", tmp_path / "ca").stdout
    assert (tmp_path / "state/live/default/cert.pem").exists()
