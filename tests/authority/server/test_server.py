"""The HTTPS endpoint, its limits and its metrics."""

import contextlib
import errno
import json
import socket
import ssl
import subprocess
import threading
import time
import urllib.request
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

import authority
from authority.acme import nonces, rate_limits
from authority.errors import Problem, UsageError
from authority.pki import publickeys
from authority.pki.signing import Signer
from authority.server import admission, app, connections, https, serve
from hsm import HsmError
from pkenroll.cli.ca.group import serve as serve_command
from tests.support import free_port, program
from tests.support.ca import Ca
from tests.support.ca_client import Client, Key, b64, member, race, until

POST = b"POST /new-order HTTP/1.1\r\nContent-Type: application/jose+json\r\nContent-Length: %d\r\n\r\n"


def connect(ca, name="127.0.0.1"):
    context = ssl.create_default_context(cafile=ca.root)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context.wrap_socket(socket.create_connection(("127.0.0.1", ca.port), 60), server_hostname=name)


def served_certificate(ca):
    with connect(ca) as stream:
        return x509.load_der_x509_certificate(stream.getpeercert(True))


def hangs_up(stream):
    with stream, contextlib.suppress(ConnectionError, ssl.SSLError):
        return stream.recv(1) == b""
    return True


def is_served(ca):
    with contextlib.suppress(ConnectionError, ssl.SSLError):
        return Client(ca.url, ca.root).directory
    return None


def test_the_endpoint_has_each_host_and_no_other(start_ca):
    ca = start_ca('url = "https://Front.plant.example:443/"', hosts=["127.0.0.1", "CA.plant.example"])
    ca.stop()
    ca.port = free_port()
    ca.start()
    assert ca.url == "https://Front.plant.example:443/directory"
    for name in ("127.0.0.1", "ca.plant.example", "front.plant.example"):
        connect(ca, name).close()
    with pytest.raises(ssl.SSLCertVerificationError):
        connect(ca, "other.plant.example")


MBEDTLS = """
import socket, tls
context = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
context.verify_mode = tls.CERT_REQUIRED
context.load_verify_locations(bytes.fromhex("{root}"))
for name in ("127.0.0.1", "ca.plant.example", "127.0.0.2"):
    stream = socket.socket()
    stream.connect(socket.getaddrinfo("127.0.0.1", {port})[0][-1])
    try:
        stream = context.wrap_socket(stream, server_hostname=name)
        stream.write(b"GET /directory HTTP/1.0\\r\\n\\r\\n")
        print(stream.readline().split()[1].decode())
    except (OSError, ValueError):
        print("refused")
"""


@pytest.mark.parametrize("key_type", ["p256", "ml-dsa-65"])
def test_micropython_verifies_the_endpoint_by_address_and_by_name(start_ca, key_type):
    ca = start_ca(key_type=key_type, hosts=["127.0.0.1", "ca.plant.example"])
    root = x509.load_pem_x509_certificates(ca.root.read_bytes())[-1].public_bytes(Encoding.DER)
    command = [program("micropython"), "-c", MBEDTLS.format(root=root.hex(), port=ca.port)]
    assert subprocess.check_output(command, text=True).split() == ["200", "200", "refused"]


def test_the_https_certificate_is_renewed_before_it_expires_and_ignores_a_simulated_clock(
    start_ca, clock, monkeypatch
):
    ca = start_ca(clock=clock)
    clock.now += 10**9
    monkeypatch.setattr(https, "time", SimpleNamespace(time=lambda: time.time() - 31 * 86400))
    ca.restart()
    old = served_certificate(ca)
    monkeypatch.undo()
    until(lambda: served_certificate(ca).not_valid_after_utc > old.not_valid_after_utc)
    assert served_certificate(ca).public_key() != old.public_key()
    assert served_certificate(ca).not_valid_before_utc == old.not_valid_before_utc


def test_a_port_in_use_is_a_usage_error(start_ca, tmp_path):
    second = Ca(tmp_path)
    second.port = start_ca().port
    with pytest.raises(UsageError, match="cannot listen"):
        second.start()


def test_oversized_requests_are_refused_without_being_read(start_ca):
    ca = start_ca()
    with connect(ca) as stream:
        stream.sendall(POST % 9_999_999_999 + bytes(app.MAX_BODY_BYTES + 1))
        assert stream.recv(100).startswith(b"HTTP/1.1 413")
    stream = connect(ca)
    stream.sendall(b"GET /directory HTTP/1.1\r\nX: " + b"x" * 17000)
    assert hangs_up(stream)


def test_silent_slow_and_surplus_connections_are_dropped(start_ca):
    ca = start_ca("[limits]\nidle_seconds = 1")
    silent, slow = connect(ca), connect(ca)
    slow.sendall(POST % 9 + b"{")
    assert hangs_up(silent)
    assert hangs_up(slow)
    ca.restart("[limits]\nconnections = 1")
    client = Client(ca.url, ca.root)
    assert not is_served(ca)
    assert client.http("GET", ca.url).status == 200


def test_connections_that_never_shake_hands_count_towards_the_limit_and_are_dropped(start_ca):
    ca = start_ca("[limits]\nconnections = 2")
    first, second, surplus = (socket.create_connection(("127.0.0.1", ca.port), 30) for _ in range(3))
    assert hangs_up(surplus)
    first.close()
    until(lambda: is_served(ca))
    ca.restart("[limits]\nidle_seconds = 1")
    assert hangs_up(second)
    assert hangs_up(socket.create_connection(("127.0.0.1", ca.port), 30))


@pytest.mark.parametrize(
    "data",
    [
        b"GET /new-nonce HTTP/1.1\r\n\r\n" * 100,
        POST.replace(b"Content-Length: %d", b"Transfer-Encoding: chunked") + b"0\r\n" + b"X: y\r\n" * 3000,
    ],
    ids=["pipelined", "trailers"],
)
def test_a_connection_cannot_pile_up_requests_or_trailers(start_ca, data):
    stream = connect(start_ca())
    stream.sendall(data)
    assert hangs_up(stream)


def test_a_connection_whose_reply_is_stuck_is_dropped(start_ca, name, monkeypatch):
    released = threading.Event()
    client = member(start_ca(), name)
    order = client.order(name)
    monkeypatch.setattr(connections, "MAX_REPLY_SECONDS", 0.1)
    monkeypatch.setattr(Signer, "sign_certificate", lambda *_: released.wait(60) / 0)
    body = json.dumps(client.signed(order.first["finalize"], {"csr": b64(Key().csr(name))}))
    client.connection.request(
        "POST", order.first["finalize"], body, {"Content-Type": "application/jose+json"}
    )
    assert hangs_up(client.connection.sock)
    released.set()


def test_the_ca_listens_on_loopback_unless_it_is_told_otherwise(tmp_path, monkeypatch):
    def refuse(address, **_):
        raise OSError(errno.EADDRINUSE, "in use")

    folder = Ca(tmp_path).folder
    monkeypatch.setattr(socket, "create_server", refuse)
    with pytest.raises(UsageError, match=r"listen on 127\.0\.0\.1,"), authority.running(folder):
        pass
    assert {option.name: option.default for option in serve_command.params}["listen"] == "127.0.0.1:8443"


def test_the_log_warns_for_a_year_before_certificates_are_cut_short(start_ca, clock, caplog, monkeypatch):
    def warnings():
        return [record.fields for record in caplog.records if record.message == "issuer_expiring"]

    monkeypatch.setattr(serve, "TICK_SECONDS", 0.01)
    monkeypatch.setattr(serve, "REMINDER_SECONDS", 0)
    ca = start_ca(clock=clock)
    clock.now += 28 * 365 * 86400
    ca.restart()
    assert warnings() == []
    clock.now += 300 * 86400
    assert "ca rotate" in until(warnings)[0]["remedy"]


def rate_limited(response, saying):
    response.refused("rateLimited", saying, 429)
    assert 1 <= int(response.headers["Retry-After"]) <= 60


def test_accounts_and_orders_past_their_rate_are_told_when_to_return(start_ca, name):
    ca = start_ca("[limits]\naccounts_per_address = 2\norders_per_account = 1")
    first, second = member(ca, name), member(ca, name)
    rate_limited(Client(ca.url, ca.root).register(ca.invite(name)), "new accounts")
    assert first.register(onlyReturnExisting=True).status == 200
    first.order(name)
    rate_limited(first.ask(name)[0], "new orders")
    assert second.enroll(name)


def test_requests_past_their_rate_are_told_when_to_return(start_ca):
    ca = start_ca("[limits]\nrequests_per_address = 1")
    rate_limited(Client(ca.url, ca.root).http("GET", ca.url), "requests")


def test_a_rate_recovers_with_time_and_its_memory_is_bounded(monkeypatch):
    now = SimpleNamespace(monotonic=lambda: 100.0)
    monkeypatch.setattr(rate_limits, "time", now)
    monkeypatch.setattr(rate_limits, "MAX_TRACKED", 1)
    rate = rate_limits.Rate(7, "things")
    for _ in range(7):
        rate.take("a")
    with pytest.raises(Problem) as refusal:
        rate.take("a")
    assert refusal.value.headers == {"Retry-After": "9"}
    now.monotonic = lambda: 109.0
    for key in "aba":
        rate.take(key)


def test_one_ipv6_network_counts_as_one_address():
    assert (
        admission.origin_of("2001:db8::1")
        == admission.origin_of("2001:db8::ffff:2")
        != admission.origin_of("2001:db8:0:1::1")
    )
    assert admission.origin_of("::ffff:192.0.2.1") == "192.0.2.1"


def test_unspent_nonces_are_bounded(monkeypatch):
    monkeypatch.setattr(nonces, "MAX_OUTSTANDING", 2)
    local = nonces.LocalNonces()
    assert [local.spend(nonce) for nonce in [local.issue() for _ in range(3)]] == [False, True, True]


def test_a_busy_ca_answers_503_at_once(start_ca, name, monkeypatch):
    client = member(start_ca("[limits]\nwaiting_requests = 1"), name)
    other, entered, released = client.twin(), threading.Event(), threading.Event()

    def stall(_key):
        entered.set()
        released.wait(60)
        return bytes(32), bytes(1088)

    def overflow():
        entered.wait(60)
        response = other.post(other.kid)
        released.set()
        return response

    monkeypatch.setattr(publickeys.PublicKey, "encapsulate", stall)
    _, response = race(lambda: client.order(name, key=Key("ml-kem-768")), overflow)
    response.refused("serverInternal", "busy", 503)
    assert response.headers["Retry-After"]


@pytest.mark.parametrize(
    ("fault", "status"), [(HsmError("the token is gone"), 503), (KeyError("secret"), 500)]
)
def test_a_failure_to_sign_issues_nothing_and_leaves_the_order_ready(
    new_ca, name, monkeypatch, fault, status
):
    def fail(*_):
        raise fault

    ca = new_ca()
    order = member(ca, name).order(name)
    with monkeypatch.context() as broken:
        broken.setattr(Signer, "sign_certificate", fail)
        assert "secret" not in json.dumps(
            order.finalize(Key().csr(name)).refused("serverInternal", status=status)
        )
    assert (ca.certificates(), order.status) == ([], "ready")
    assert member(ca, name).enroll(name)  # not even the name was taken


def test_metrics_count_requests_by_route_and_status(start_ca, name):
    port = free_port()
    client = member(start_ca(f'metrics = "127.0.0.1:{port}"'), name)
    client.enroll(name)
    client.http("GET", f"{client.kid}/anything")
    client.post(client.kid)  # a request is counted after its reply, so let one more follow
    text = (
        urllib.request.build_opener(urllib.request.ProxyHandler({}))
        .open(f"http://127.0.0.1:{port}/")
        .read()
        .decode()
    )
    assert 'pkenroll_ca_requests_total{route="finalize",status="200"} 1.0' in text
    assert 'pkenroll_ca_requests_total{route="unknown",status="404"} 1.0' in text
    assert "pkenroll_ca_issuer_expiry_seconds" in text
