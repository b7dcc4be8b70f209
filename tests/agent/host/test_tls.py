"""Mutual TLS with a live pair: the library, the example, and the servers as the manual sets them up."""

import contextlib
import getpass
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from paho.mqtt import subscribe

from agent.core.errors import ConfigError, EnrollError
from pkenroll import tls_context
from tests.support import CACHE, ROOT, free_port, missing
from tests.support.agent import invited
from tests.support.manual import code_blocks
from tests.support.pebble import background, write_tls_pair


@pytest.fixture(scope="module")
def server(ca, tmp_path_factory):
    """The state of a server at localhost."""
    agent = invited(tmp_path_factory.mktemp("server"), ca, "localhost")
    agent.enroll()
    return agent.state.root


def shake_hands(client_context, server_context, host="localhost"):
    """The certificate that the server saw."""

    def accept(end):
        with server_context.wrap_socket(end, server_side=True) as connection:
            connection.send(b"!")
            return connection.getpeercert(binary_form=True)

    ours, theirs = socket.socketpair()
    with ThreadPoolExecutor(1) as pool, ours, theirs:
        seen = pool.submit(accept, theirs)
        with client_context.wrap_socket(ours, server_hostname=host) as connection:
            connection.recv(1)
        return seen.result()


@pytest.mark.parametrize("key_type", ["p256", "ed25519", "rsa2048"])
def test_a_new_context_presents_the_new_pair_to_a_peer_that_trusts_only_the_root(agent, ca, server, key_type):
    for _ in range(2):
        agent.enroll(force=True, key_type=key_type)
        contexts = (
            tls_context(agent.state.root, trust=ca.root),
            tls_context(server, trust=ca.root, server_side=True),
        )
        assert shake_hands(*contexts) == agent.store.live().chain()[0]


def test_each_side_verifies_the_other(agent, ca, server, tmp_path):
    agent.enroll()
    stranger = write_tls_pair(tmp_path)[0]
    client, serving = (
        tls_context(agent.state.root, trust=ca.root),
        tls_context(server, trust=ca.root, server_side=True),
    )
    for client_context, server_context, host in [
        (tls_context(agent.state.root, trust=stranger), serving, "localhost"),
        (client, serving, "elsewhere.example"),
        (client, tls_context(server, trust=stranger, server_side=True), "localhost"),
        (ssl.create_default_context(cafile=ca.root), serving, "localhost"),
    ]:
        with pytest.raises(OSError, match=r"SSL|reset"):
            shake_hands(client_context, server_context, host)


@pytest.mark.parametrize(
    ("key_type", "key_file", "reason"),
    [
        ("ml-kem-768", "key.pem", "ml-kem-768 key, which cannot sign"),
        ("p256", "key.tss.pem", "is in a TPM"),
        ("p256", "key.uri", "is in a token"),
        ("slh-dsa-sha2-128f", "key.pem", "cannot use the pair"),
    ],
)
def test_a_key_that_ssl_cannot_use_says_why(agent, ca, key_type, key_file, reason):
    if "slh" in key_type and ssl.OPENSSL_VERSION_INFO >= (3, 5):
        pytest.skip("this OpenSSL may know SLH-DSA")
    agent.enroll(key_type=key_type)
    (agent.store.link / "key.pem").rename(agent.store.link / key_file)
    with pytest.raises(ConfigError, match=reason):
        tls_context(agent.state.root, trust=ca.root)


def test_a_state_without_that_certificate_says_so(ca, tmp_path):
    with pytest.raises(EnrollError, match="there is no live certificate"):
        tls_context(tmp_path, trust=ca.root)


@contextlib.contextmanager
def as_in_the_manual(name, language, template, folder, ca, server):
    """The server with the manual's lines in `template`. Gives its port and its log."""
    binary, port = CACHE / "servers/usr/sbin" / name, free_port()
    if not binary.exists():
        missing(f"{name} (make components)")
    (lines,) = code_blocks("docs/renewal.md", language)
    for written, ours in {
        "/var/lib/pkenroll": server,
        "/etc/pkenroll/root.pem": ca.root,
        "listener 8883": f"listener {port} 127.0.0.1",
        "listen 443": f"listen 127.0.0.1:{port}",
    }.items():
        lines = lines.replace(written, str(ours))
    assert f"{port}" in lines
    (folder / "server.conf").write_text(template.replace("LINES", lines))
    command = [
        binary,
        "-c",
        folder / "server.conf",
        *(["-e", "stderr", "-p", folder] if name == "nginx" else []),
    ]
    with background(command, port, folder / "log", {"LD_LIBRARY_PATH": str(CACHE / "servers/libraries")}):
        yield port, folder / "log"


def test_nginx_as_in_the_manual_names_a_device_and_refuses_a_client_without_a_certificate(
    agent, ca, server, tmp_path, name
):
    def get(context):
        with context.wrap_socket(
            socket.create_connection(("127.0.0.1", port)), server_hostname="localhost"
        ) as tls:
            tls.sendall(b"GET / HTTP/1.0\r\n\r\n")
            return tls.makefile().read()

    agent.enroll()
    temporary = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    template = (
        f"daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {temporary} LINES }}"
    )
    with as_in_the_manual("nginx", "nginx", template, tmp_path, ca, server) as (port, _):
        assert f"Hello, CN={name}" in get(tls_context(agent.state.root, trust=ca.root))
        assert "400 Bad Request" in get(ssl.create_default_context(cafile=ca.root))


def test_the_example_publishes_to_the_manuals_mosquitto_and_logs_in_again_after_a_renewal(
    agent, ca, server, tmp_path, name
):
    def wait_for_login(user):
        while f"u'{user}'" not in log.read_text():
            assert service.poll() is None
            time.sleep(0.05)

    agent.enroll()
    template = f"user {getpass.getuser()}\nLINES"
    with as_in_the_manual("mosquitto", "ini", template, tmp_path, ca, server) as (port, log):
        arguments = [agent.state.root, ca.root, "localhost", str(port), "0.1"]
        with subprocess.Popen([sys.executable, ROOT / "examples/linux_service.py", *arguments]) as service:
            try:
                wait_for_login(name)
                agent.enroll(id=[f"renewed.{name}"])
                wait_for_login(f"renewed.{name}")
                tls = tls_context(server, trust=ca.root)
                assert (
                    float(subscribe.simple("readings/load", hostname="localhost", port=port, tls=tls).payload)
                    >= 0
                )
            finally:
                service.terminate()
