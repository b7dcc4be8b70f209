"""The HTTPS client: proxies, limits, and saying which hop failed."""

import asyncio
import base64
import contextlib
import select
import socket
import socketserver
import ssl
import threading

import pytest
from urllib3.util import parse_url

from agent.core.acme.replies import BadReply, ReplyLost
from agent.core.errors import EnrollError, TryLater
from agent.host.transport import https
from hsm.userfiles.pem import read_certificates
from tests.support.pebble import write_tls_pair


@contextlib.contextmanager
def serving(handle):
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                handle(self.request)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def get(url, root):
    with contextlib.closing(https.Https(read_certificates(root))) as client:
        return asyncio.run(client.request("GET", url))


def test_the_systems_roots_count_only_when_none_are_given(ca, monkeypatch, tmp_path):
    monkeypatch.setenv("SSL_CERT_FILE", str(ca.root))
    with contextlib.closing(https.Https()) as client:
        assert asyncio.run(client.request("GET", ca.url)).status == 200
    with pytest.raises(EnrollError, match="cannot verify the TLS certificate"):
        get(ca.url, write_tls_pair(tmp_path)[0])


def test_a_proxy_is_used_unless_no_proxy_lists_the_ca(ca, monkeypatch, tmp_path):
    seen = []

    def tunnel(client):
        seen.append(client.recv(4096))
        with socket.create_connection(("127.0.0.1", ca.port)) as upstream:
            client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            while data := (source := select.select([client, upstream], [], [])[0][0]).recv(65536):
                (upstream if source is client else client).sendall(data)

    with serving(tunnel) as port:
        for variable in ("https_proxy", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setenv("HTTPS_PROXY", f"http://user:pass%E2%82%AC@127.0.0.1:{port}")
        assert get(ca.url, ca.root).status == 200
        assert seen[0].startswith(f"CONNECT 127.0.0.1:{ca.port} ".encode())
        assert b"Basic " + base64.b64encode("user:pass\u20ac".encode()) in seen[0]
        with pytest.raises(EnrollError, match="cannot verify the TLS certificate"):
            get(ca.url, write_tls_pair(tmp_path)[0])
    with pytest.raises(TryLater, match=f"through the proxy 127.0.0.1:{port}") as error:
        get(ca.url, ca.root)
    assert "pass" not in str(error.value)
    monkeypatch.setenv("NO_PROXY", "ca.example, 127.0.0.1")
    assert get(ca.url, ca.root).status == 200


def endless(connection):
    connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
    for _ in range(1000):
        connection.sendall(bytes(65536))


def dripping(connection):
    connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n")
    for _ in range(400):
        connection.sendall(b"x")
        select.select([connection], [], [], 0.05)


def dripping_headers(connection):
    for _ in range(400):
        connection.sendall(b"HTTP/1.1 100 Continue\r\n\r\n")
        select.select([connection], [], [], 0.05)


@pytest.mark.parametrize(
    ("reply", "error", "reason"),
    [
        (endless, BadReply, "longer than 1048576 bytes"),
        (dripping, ReplyLost, "timed out"),
        (dripping_headers, ReplyLost, "timed out"),
        (
            lambda c: c.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nx"),
            ReplyLost,
            "connection to 127",
        ),
        (lambda c: c.sendall(b"\x1b[2J nonsense\r\n"), ReplyLost, "connection to 127"),
    ],
)
def test_a_reply_past_the_limits_is_refused(tmp_path, monkeypatch, reply, error, reason):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    root, key = write_tls_pair(tmp_path)
    context.load_cert_chain(root, key)
    monkeypatch.setattr(https, "TIMEOUT", 1 if reply is dripping else 30)
    monkeypatch.setattr(https, "MAX_EXCHANGE", 0.3 if reply is dripping_headers else 120)

    def answer(plain):
        with context.wrap_socket(plain, server_side=True) as connection:
            connection.recv(4096)
            reply(connection)

    with serving(answer) as port, pytest.raises(error, match=reason) as raised:
        get(f"https://127.0.0.1:{port}/", root)
    assert "\x1b" not in str(raised.value)


@pytest.mark.parametrize("url", ["http://127.0.0.1:1/", "https://127.0.0.1:port/", "https://"])
def test_only_https_urls_are_followed(ca, url):
    with pytest.raises(BadReply):
        get(url, ca.root)


def test_a_request_names_its_client_and_its_media_type(tmp_path):
    context, heads = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    root, key = write_tls_pair(tmp_path)
    context.load_cert_chain(root, key)

    def answer(plain):
        with context.wrap_socket(plain, server_side=True) as connection:
            heads.append(b"")
            while not heads[0].endswith(b"{}"):
                heads[0] += connection.recv(4096)
            connection.sendall(b"HTTP/1.1 302 Found\r\nLocation: /b\r\nContent-Length: 0\r\n\r\n")

    with serving(answer) as port, contextlib.closing(https.Https(read_certificates(root))) as client:
        assert asyncio.run(client.request("POST", f"https://127.0.0.1:{port}/a", b"{}")).status == 302
    assert b"\r\nUser-Agent: pkenroll" in heads[0]
    assert b"\r\nContent-Type: application/jose+json\r\n" in heads[0]


def test_finalize_may_take_longer_than_any_other_silence(tmp_path, monkeypatch):
    context, limits = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    root, key = write_tls_pair(tmp_path)
    context.load_cert_chain(root, key)
    read = ssl.SSLSocket.recv_into

    def noting(self, *arguments):
        if not self.server_side and self.getpeername()[1] == port:
            limits.append(self.gettimeout())
        return read(self, *arguments)

    def reply(plain):
        with context.wrap_socket(plain, server_side=True) as connection:
            while not connection.recv(4096).endswith(b"{}"):
                pass
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")

    monkeypatch.setattr(ssl.SSLSocket, "recv_into", noting)
    with serving(reply) as port, contextlib.closing(https.Https(read_certificates(root))) as client:
        asyncio.run(client.request("POST", f"https://127.0.0.1:{port}/finalize", b"{}"))
    assert 100 < limits[-1] < https.MAX_EXCHANGE


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    """It plays the CA too, which hangs up on a POST. Gives its port, and a way to make requests."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    root, key = write_tls_pair(tmp_path)
    context.load_cert_chain(root, key)

    def tunnel(client):
        client.recv(4096)
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        with context.wrap_socket(client, server_side=True) as tls, tls.makefile("rb") as request:
            is_post = request.readline().startswith(b"POST")
            while request.readline().strip():
                pass
            if is_post:
                request.read(2)
            else:
                tls.sendall(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")

    for variable in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(variable, raising=False)
    with serving(tunnel) as port:
        monkeypatch.setenv("https_proxy", f"127.0.0.1:{port}")
        with contextlib.closing(https.Https(read_certificates(root))) as client:
            yield port, lambda *request: asyncio.run(client.request(*request))


def test_a_reply_that_is_lost_behind_a_proxy_is_not_taken_for_a_request_that_was_never_sent(proxy):
    port, request = proxy
    with pytest.raises(ReplyLost, match=f"through the proxy 127.0.0.1:{port} failed"):
        request("POST", f"https://127.0.0.1:{port}/", b"{}")


def test_the_proxy_port_that_answered_is_tried_first_from_then_on(proxy, monkeypatch):
    (port, request), calls = proxy, []

    def refuse(client):
        calls.append(client.recv(4096))
        client.sendall(b"HTTP/1.1 403 Forbidden\r\n\r\n")

    with serving(refuse) as other:
        routes = [parse_url(f"http://127.0.0.1:{each}") for each in (other, port)]
        monkeypatch.setattr(https, "proxies_for", lambda _: routes)
        assert [request("GET", f"https://127.0.0.1:{port}/").status for _ in range(3)] == [204] * 3
    assert len(calls) == 1
