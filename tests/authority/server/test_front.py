"""The CA at two addresses, behind nginx, and under the operator's own certificate."""

import contextlib
import http.client
import ipaddress
import random
import re
import shutil
import ssl
import subprocess
from types import SimpleNamespace

import pytest

import authority
from authority.acme import rate_limits
from authority.errors import UsageError
from authority.pki.signing import Signer
from authority.server import health, serve
from authority.server.front import client_address
from hsm import HsmError
from tests.support import free_port, program
from tests.support.agent import invited
from tests.support.ca import Ca
from tests.support.ca_client import Client, member, until
from tests.support.manual import code_blocks
from tests.support.servers import nginx, server_certificate

PASS_ON = " ".join(re.findall("proxy_set_header .*", code_blocks("docs/ca-servers.md", "nginx")[1]))


def test_the_ca_answers_under_its_old_and_its_new_host_when_url_is_set(start_ca, name):
    ca = start_ca(hosts=["127.0.0.1", "localhost"])
    old, old_url = member(ca, name), ca.url
    ca.restart(f'url = "https://localhost:{ca.port}"')
    assert old.twin().directory["newOrder"] == old_url.replace("directory", "new-order")
    assert old.post(old.kid).status == 200
    assert old.enroll(name)
    new = Client(ca.url, ca.root, old.key)
    new.register(onlyReturnExisting=True)
    assert new.kid == old.kid.replace("127.0.0.1", "localhost")
    assert new.enroll(name)
    for host in ("stranger.example", "localhost", "localhost:1", "127.0.0.1/x"):
        assert new.http("GET", ca.url, headers={"Host": host}).json == new.directory


@pytest.fixture
def behind_nginx(tmp_path):
    """nginx reaches the CA from 127.0.0.9."""
    with contextlib.ExitStack() as stack:

        def start(settings="", headers=PASS_ON):
            port = free_port()
            own = f'url = "https://127.0.0.1:{port}"\nplain_http = true\nproxies = ["127.0.0.9"]\n'
            ca = Ca(tmp_path / "ca", own + settings)
            ca.port = free_port()
            stack.enter_context(ca)
            location = f"proxy_pass http://127.0.0.1:{ca.port}; proxy_bind 127.0.0.9; {headers}"
            proxy = stack.enter_context(nginx(tmp_path / "nginx", location=location, port=port))
            ca.root.write_bytes(ca.root.read_bytes() + proxy.root.read_bytes())
            ca.proxy_port = port
            return ca

        yield start


@pytest.mark.parametrize("headers", [PASS_ON, ""], ids=["as documented", "nginx's defaults"])
def test_our_agent_enrolls_through_nginx(behind_nginx, tmp_path, name, headers):
    ca = behind_nginx(headers=headers)
    invited(tmp_path / "state", ca, name).enroll()
    assert [each["identifiers"] for each in ca.certificates()] == [[f"dns:{name}"]]


@pytest.mark.parametrize(
    "headers",
    ["", "proxy_http_version 1.1; proxy_set_header X-Forwarded-For $remote_addr;"],
    ids=["nginx's defaults", "HTTP/1.1"],
)
def test_a_proxy_from_the_first_release_may_go_on_sending_the_cas_inner_name(
    start_ca, tmp_path, name, headers
):
    ca, port = start_ca(), free_port()
    ca.restart(f'url = "https://localhost:{port}"')
    location = f"proxy_pass https://127.0.0.1:{ca.port}; {headers}"
    with nginx(tmp_path, location=location, port=port) as proxy:
        client = Client(ca.url, proxy.root)
        assert client.directory["newOrder"] == f"https://localhost:{port}/new-order"
        assert client.register(ca.invite(name)).status == 201
        assert client.enroll(name)


def test_a_listed_proxy_passes_on_the_old_host(start_ca):
    ca = start_ca(hosts=["127.0.0.1", "old.example"])
    direct = ca.url
    ca.restart('url = "https://new.example"\nproxies = ["127.0.0.1"]')
    headers = {"Host": "old.example", "X-Forwarded-For": "192.0.2.1"}
    directory = Client(direct, ca.root).http("GET", direct, headers=headers).json
    assert directory["newOrder"] == "https://old.example/new-order"


def test_certbot_enrolls_through_nginx(behind_nginx, tmp_path, name):
    ca = behind_nginx()
    invitation = ca.invite(name)
    command = [program("certbot"), "certonly", "-n", "--agree-tos", "--register-unsafely-without-email"]
    command += ["--server", ca.url, f"--eab-kid={invitation.kid}", f"--eab-hmac-key={invitation.key}"]
    command += [f"--{kind}-dir={tmp_path / kind}" for kind in ("config", "work", "logs")]
    command += ["--webroot", "-w", tmp_path, "-d", name]
    result = subprocess.run(command, env={"REQUESTS_CA_BUNDLE": str(ca.root)}, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert [each["identifiers"] for each in ca.certificates()] == [[f"dns:{name}"]]


def test_limits_count_the_client_and_a_forged_header_is_ignored(behind_nginx, monkeypatch):
    monkeypatch.setattr(rate_limits, "time", SimpleNamespace(monotonic=lambda: 0))
    ca = behind_nginx("[limits]\nrequests_per_address = 2")

    def statuses(source, through_proxy):
        for number in range(3):
            origin = {"source_address": (source, 0)}
            if through_proxy:
                context = ssl.create_default_context(cafile=ca.root)
                connection = http.client.HTTPSConnection(
                    "127.0.0.1", ca.proxy_port, context=context, **origin
                )
            else:
                connection = http.client.HTTPConnection("127.0.0.1", ca.port, **origin)
            with contextlib.closing(connection):
                forged = {"X-Forwarded-For": f"192.0.2.{number}", "Forwarded": f"for=192.0.2.{number}"}
                connection.request("GET", "/directory", headers=forged)
                yield connection.getresponse().status

    for source, through_proxy in (("127.0.0.2", True), ("127.0.0.3", True), ("127.0.0.4", False)):
        assert list(statuses(source, through_proxy)) == [200, 200, 429]


PROXIES = (ipaddress.ip_network("10.0.0.0/24"),)


@pytest.mark.parametrize(
    ("peer", "header", "client"),
    [
        ("192.0.2.1", "192.0.2.2", "192.0.2.1"),
        ("10.0.0.1", "", "10.0.0.1"),
        ("10.0.0.1", "192.0.2.3, 192.0.2.2, 10.0.0.2", "192.0.2.2"),
        ("10.0.0.1", "10.0.0.3,192.0.2.2", "192.0.2.2"),
        ("::ffff:10.0.0.1", "192.0.2.2:5123", "192.0.2.2"),
        ("10.0.0.1", "[2001:DB8::1]:443", "2001:db8::1"),
        ("10.0.0.1", "2001:db8::1", "2001:db8::1"),
        ("10.0.0.1", "192.0.2.3, unknown", "10.0.0.1"),
    ],
)
def test_the_client_is_the_last_address_that_is_no_listed_proxy(peer, header, client):
    assert client_address(peer, header, PROXIES) == client


def test_nothing_that_a_client_writes_before_its_own_address_matters():
    chance, parts = random.Random(5), ["10.0.0.2", "::1", ",", " ", "[", "]", ":", "%", "80", "é", "\0"]
    for _ in range(2000):
        forged = "".join(chance.choices(parts, k=chance.randrange(40)))
        assert client_address("10.0.0.1", f"{forged}, 192.0.2.7", PROXIES) == "192.0.2.7"
        ipaddress.ip_address(client_address("10.0.0.1", forged, PROXIES))


def test_plain_http_is_refused_off_loopback(start_ca, monkeypatch):
    listener = SimpleNamespace(getsockname=lambda: ("192.0.2.1", 80))
    monkeypatch.setattr(serve, "_listen", lambda *_: contextlib.nullcontext(listener))
    with pytest.raises(UsageError, match="not a loopback address"):
        start_ca('url = "https://ca.example"\nplain_http = true')


def test_the_operators_certificate_is_served_and_followed_as_it_is_renewed(
    start_ca, tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr(serve, "TICK_SECONDS", 0.02)
    chain, key, root = server_certificate(tmp_path / "first")
    ca = start_ca(f'https_certificate = "{chain}"\nhttps_key = "{key}"')
    assert "https_root_missing" in caplog.messages
    renewed = server_certificate(tmp_path / "second")
    shutil.copy(renewed[0], chain)
    until(lambda: "housekeeping_failed" in caplog.messages)
    assert Client(ca.url, root).directory
    with pytest.raises(UsageError, match="is not the key of"), authority.running(ca.folder):
        pass
    shutil.copy(renewed[1], key)
    until(lambda: ssl.get_server_certificate(("127.0.0.1", ca.port)) == renewed[0].read_text())


def health_of(client, ca):
    return client.http("GET", ca.url.replace("directory", "health")).status


def test_health_fails_while_the_key_the_issuer_or_the_database_cannot_be_used(
    start_ca, postgres, clock, monkeypatch
):
    def fail(*_):
        raise HsmError("the token is gone")

    monkeypatch.setattr(health, "CHECK_SECONDS", 0)
    ca = start_ca(database=postgres.new_database(), clock=clock)
    client = Client(ca.url, ca.root)
    assert health_of(client, ca) == 200
    with monkeypatch.context() as broken:
        broken.setattr(Signer, "_signed", fail)
        assert health_of(client, ca) == 503
    clock.now += 31 * 365 * 86400
    assert health_of(client, ca) == 503
    clock.now -= 31 * 365 * 86400
    assert health_of(client, ca) == 200
    postgres.stop()
    try:
        assert health_of(client, ca) == 503
    finally:
        postgres.start()
    until(lambda: health_of(client, ca) == 200)
