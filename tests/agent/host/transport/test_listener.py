"""Each of the agent's small listeners, beside callers that connect and then stay silent."""

import asyncio
import gzip
import random
import socket
import ssl
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest
from prometheus_client import Gauge

from agent.gateway import status_socket
from agent.host.solvers.http01 import HttpListener
from agent.host.solvers.tlsalpn01 import TlsListener
from agent.host.transport import listener
from pkenroll.cli.metrics import serve_metrics
from tests.support import free_port

LIMIT, PATIENCE = 4, 60


@pytest.fixture(autouse=True)
def small_limit_and_no_timeout(monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", LIMIT)
    monkeypatch.setattr(listener, "CONNECTION_SECONDS", 3600)
    monkeypatch.setattr(status_socket, "PATIENCE", 3600)


@pytest.fixture(scope="module")
def metrics_port():
    port = free_port()
    Gauge("answer", "", registry=serve_metrics(f"127.0.0.1:{port}")).set(42)
    return port


def connect(port, source="127.0.0.1"):
    return socket.create_connection(("127.0.0.1", port), PATIENCE, (source, 0))


def get(port, path, **headers):
    with closing(HTTPConnection("127.0.0.1", port, PATIENCE)) as connection:
        connection.request("GET", path, headers=headers)
        return connection.getresponse().read()


def fetch_token(port):
    return get(port, "/.well-known/acme-challenge/token")


def negotiate(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["acme-tls/1"])
    with context.wrap_socket(connect(port), server_hostname="pump.example") as connection:
        return connection.selected_alpn_protocol()


def among_silent_callers(port, ask):
    """What `ask` gets, once the listener has closed all those that are past its limit."""
    with ExitStack() as stack:
        silent = [stack.enter_context(connect(port)) for _ in range(3 * LIMIT)]
        assert {each.recv(1) for each in silent[:-LIMIT]} == {b""}
        return ask(port)


@pytest.mark.parametrize(
    ("kind", "ask", "expected"),
    [(HttpListener, fetch_token, b"proof"), (TlsListener, negotiate, "acme-tls/1")],
)
def test_silent_callers_do_not_keep_the_ca_from_a_challenge(kind, ask, expected, caplog):
    async def validate(port):
        solver = kind(("127.0.0.1", port))
        for _ in range(2):  # the port is free again as soon as it has cleaned up
            await solver.present(("dns", "pump.example"), "token", "proof")
            try:
                assert await asyncio.to_thread(among_silent_callers, port, ask) == expected
            finally:
                await solver.clean_up()

    asyncio.run(validate(free_port()))
    assert not caplog.records


def test_silent_callers_do_not_keep_out_a_scrape(metrics_port):
    assert b"answer 42.0" in among_silent_callers(metrics_port, lambda port: get(port, "/metrics"))


def test_a_slow_caller_keeps_its_place_while_another_address_floods(metrics_port):
    with connect(metrics_port, "127.0.0.2") as slow:
        among_silent_callers(metrics_port, lambda port: slow.sendall(b"GET / HTTP/1.0\r\n\r\n"))
        assert slow.recv(12) == b"HTTP/1.0 200"


def test_a_silent_caller_is_closed_after_the_time_limit(metrics_port, monkeypatch):
    monkeypatch.setattr(listener, "CONNECTION_SECONDS", 0.01)
    with connect(metrics_port) as silent:
        assert silent.recv(1) == b""


def test_a_scrape_chooses_its_format_encoding_and_series(metrics_port):
    wanted = {"Accept": "application/openmetrics-text; version=1.0.0", "Accept-Encoding": "gzip"}
    assert gzip.decompress(get(metrics_port, "/metrics", **wanted)).endswith(b"answer 42.0\n# EOF\n")
    assert get(metrics_port, "/metrics?name[]=other") == b""


def test_any_request_for_metrics_gets_an_answer(metrics_port):
    chance = random.Random(20)
    for _ in range(200):
        request = bytearray(
            b"GET /?name[]=a HTTP/1.1\r\nAccept: application/openmetrics-text;version=1.0.0;escaping=dots"
        )
        request[chance.randrange(len(request))] = chance.randrange(256)
        with connect(metrics_port) as connection:
            connection.sendall(request + b"\r\n\r\n")
            assert connection.recv(9) == b"HTTP/1.0 "


def test_callers_that_do_not_read_a_gateways_status_make_way(tmp_path, monkeypatch):
    path, entries = tmp_path / "status", [{"ca": "x" * (1 << 20)}, {"device": "1"}]

    def ask_among_them():
        with ExitStack() as stack:
            silent = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in range(LIMIT)]
            for each in silent:
                each.connect(path.name)
            assert status_socket.ask(path)["devices"] == entries[1:]
            return stack.enter_context(silent[0].makefile("rb")).read()

    async def serve():
        with status_socket.listen(path, pytest.fail) as bound:
            answering = asyncio.create_task(status_socket.answer(bound, lambda: entries))
            assert not (await asyncio.to_thread(ask_among_them)).endswith(b"\n")
            answering.cancel()

    monkeypatch.chdir(tmp_path)
    asyncio.run(serve())
