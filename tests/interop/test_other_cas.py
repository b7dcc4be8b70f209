"""The agent enrolls and renews at OpenBao, at smallstep's CA in Caddy, and at django-ca."""

import json
import ssl
import subprocess
import time
from types import SimpleNamespace

import pytest

from agent.core.errors import EnrollError, TryLater
from tests.support import free_port, pkenroll, program
from tests.support.agent import Agent, assert_pair_matches, wire
from tests.support.ca import Dns
from tests.support.caddy import caddy
from tests.support.django_ca import django_ca
from tests.support.namespace import own_network
from tests.support.openbao import OpenBao

__all__ = ["wire"]


def assert_renews(agent, root):
    first = agent.live_files()
    assert not agent.enroll()
    assert agent.renew(force=True)
    assert agent.live_files()["key.pem"] != first["key.pem"]
    assert_pair_matches(agent.store.link)
    verify = [program("openssl"), "verify", "-CAfile", root, "-untrusted", "fullchain.pem", "cert.pem"]
    subprocess.run(verify, cwd=agent.store.link, check=True)


@own_network
def test_openbao_takes_an_invitation_and_renews(tmp_path):
    with Dns() as dns, OpenBao(tmp_path, dns.address) as bao:
        (tmp_path / "invitation").write_text(json.dumps({"data": bao.invite()}))
        agent = Agent(tmp_path / "state", bao, id=["meter.plant.example"], http_01="127.0.0.1:80")
        with pytest.raises(EnrollError, match="externalAccountRequired"):
            agent.enroll()
        assert agent.enroll(eab_key_file=tmp_path / "invitation")
        assert_renews(agent, bao.issuing_root)


def wait_for_certificate(port):
    """Caddy listens before it has certified itself."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return ssl.get_server_certificate(("127.0.0.1", port))
        except OSError:
            assert time.monotonic() < deadline
            time.sleep(0.1)


@own_network
def test_smallstep_renews_and_its_reasons_are_shown_at_once(tmp_path):
    port = free_port()
    site = f"https://127.0.0.1:{port} {{\n tls internal\n acme_server {{\n challenges http-01\n }}\n}}\n"
    with caddy(tmp_path, site, port):
        wait_for_certificate(port)
        root = tmp_path / "caddy/pki/authorities/local/root.crt"
        ca = SimpleNamespace(url=f"https://127.0.0.1:{port}/acme/local/directory", root=root)
        agent = Agent(tmp_path / "state", ca, id=["localhost"], http_01="127.0.0.1:80")
        with pytest.raises(EnrollError, match=r"http-01 failed for localhost: .*\(connection\)"):
            agent.enroll(http_01="127.0.0.1:81")
        with pytest.raises(EnrollError, match="offers no challenge for 0042"):
            agent.enroll(id=["permanent-identifier:0042"])
        assert sum(agent.clock.slept) < 1
        assert agent.enroll()
        assert_renews(agent, root)


@own_network
def test_django_ca_renews_resumes_an_order_and_changes_the_account_key(tmp_path, wire):
    def cut(exchange):
        if exchange.kind == "csr":
            raise TryLater("the network is down")

    with django_ca(tmp_path) as ca:
        agent = Agent(tmp_path / "state", ca, id=["ip:127.0.0.1"], http_01="127.0.0.1:80")
        wire.before = cut
        with pytest.raises(TryLater, match="network is down"):
            agent.enroll()
        wire.before = None
        assert agent.enroll()
        assert len(wire.sent("newOrder")) == 1
        changed = pkenroll("account", "rollover", "--state", agent.state.root, "--json")
        assert json.loads(changed.stdout)["status"] == "valid"
        assert_renews(agent, agent.store.link / "chain.pem")
