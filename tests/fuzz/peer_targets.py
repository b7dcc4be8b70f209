"""Targets for what a running device, gateway or CA is sent: secrets, requests, queries and answers."""

import asyncio
import atexit
import base64
import contextlib
import functools
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import cbor2
from cryptography.hazmat.primitives.asymmetric import mlkem
from cryptography.hazmat.primitives.hpke import AEAD, KDF, KEM, Suite
from prometheus_client import CollectorRegistry, make_wsgi_app

import authority
from agent.core import cbor
from agent.core.errors import TryLater
from agent.core.link.verbs import Verbs
from agent.gateway import status_socket
from agent.simulator.memory import MemoryDevice
from authority.context import Authority
from authority.errors import Problem
from authority.server.fleet_page.access import Access
from authority.server.fleet_page.views import Views
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.errors import DecryptionError
from hsm.software import postquantum
from pkenroll.cli import metrics

_scratch = tempfile.TemporaryDirectory(prefix="fuzz-")
_opened = contextlib.ExitStack()
atexit.register(_opened.close)

_KEY = postquantum.from_seed(algorithm("ml-kem-768"), bytes(64))
_PUBLIC = mlkem.MLKEM768PrivateKey.from_seed_bytes(bytes(64)).public_key()
_SUITE = Suite(KEM.MLKEM768, KDF.HKDF_SHA256, AEAD.CHACHA20_POLY1305)
_PASSWORD = b"sixteen or more letters"
_LOGIN = base64.b64encode(b"anyone:" + _PASSWORD)
_METRICS = make_wsgi_app(CollectorRegistry())
_NAME = "dns:pump.example"


def check_message(data):
    """Any plaintext comes back, and a message that is changed, cut or made up does not open."""
    message = _SUITE.encrypt(data, _PUBLIC, info=data[:9])
    assert _KEY.decrypt(message, data[:9]) == data
    at = int.from_bytes(data[:2]) % len(message)
    for wrong in (data, message[:at], message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :]):
        with contextlib.suppress(DecryptionError):
            _KEY.decrypt(wrong, data[:9])
            raise AssertionError("it opened")


def check_requests(data):
    """Whatever an authenticated gateway asks, it gets a reply, and no part of a private key."""
    try:
        requests = list(cbor.loads(data))[:8]
    except (ValueError, TypeError):
        return
    device = MemoryDevice([_NAME], ("ml-kem-768", "p256"), open_backend(None), lambda spki: [spki])
    verbs = Verbs(device)
    for request in requests:
        try:
            verbs.answer(request).send(None)
            raise AssertionError("it waited")
        except StopIteration as answered:
            reply = cbor.dumps(answered.value)
        for record in filter(None, (slot.staged() for slot in device.slots)):
            encoded = base64.b64decode(b"".join(record.splitlines()[1:-1]))
            assert record not in reply
            assert encoded[36:68] not in reply  # inside the private value, for both key types


@functools.cache
def _page():
    folder = Path(_scratch.name, "ca")
    authority.create(folder, ["127.0.0.1"], settings='[page]\npassword_file = "password"\n')
    (folder / "password").write_bytes(_PASSWORD)
    ca = _opened.enter_context(Authority.open(folder))
    return Access(ca.settings, ca.settings.page, "127.0.0.1"), Views(ca)


def check_page(data):
    """Only the password and one of the page's own names admit, and a query never becomes markup."""
    access, views = _page()
    host, login, query = [*data.decode("latin-1").split("\n", 2), "", ""][:3]
    with contextlib.suppress(Problem):
        access.check({"host": host, "authorization": login})
        assert host.lower().startswith(("localhost", "127.0.0.1", "[::1]", "[127.0.0.1]"))
        assert base64.b64decode(login[6:].strip()).endswith(b":" + _PASSWORD)
    path, _, query = query.partition("?")
    status, _, text = views.render(path, f"{query}<x-mark>")
    assert status in (200, 400, 404)
    assert "<x-mark>" not in text


@functools.cache
def _listener():
    path = Path(_scratch.name, "status")
    return path, _opened.enter_context(status_socket.listen(path, print))


def check_status(data):
    """The command gets a list of devices from whatever answers on the socket, or says to try again."""
    path, listener = _listener()
    listener.settimeout(60)

    def answer():
        with listener.accept()[0] as connection, contextlib.suppress(OSError):
            connection.sendall(data)

    thread = threading.Thread(target=answer)
    thread.start()
    with contextlib.suppress(TryLater):
        assert all("device" in each for each in status_socket.ask(path)["devices"])
    thread.join()


def check_metrics(data):
    """Any request head gets one reply, whose length is as stated and whose head holds none of the request."""
    written = []

    async def ask():
        reader = asyncio.StreamReader()
        reader.feed_data(data + b" x-mark\r\n\r\n")
        await metrics._answer(_METRICS, reader, SimpleNamespace(write=written.append))

    asyncio.run(ask())
    head, _, body = written[0].partition(b"\r\n\r\n")
    assert head.startswith(b"HTTP/1.0 ")
    assert head.endswith(b"Content-Length: %d" % len(body))
    assert b"x-mark" not in head


_BEGIN = {0: "begin", 1: "pk-01"}
PEER_TARGETS = {
    "message": (check_message, [b"", b"a secret" * 20, bytes(1200)]),
    "requests": (
        check_requests,
        [
            cbor2.dumps(
                [{0: "status"}, _BEGIN | {5: True}, {0: "prove", 1: bytes(1088)}, {0: "sleep", 1: 9}]
            ),
            cbor2.dumps(
                [_BEGIN | {4: 1}, {0: "attest", 1: "t" * 22 + "." + "k" * 43, 4: 1}, {0: "csr", 4: 1}]
            ),
            cbor2.dumps(
                [_BEGIN | {2: "a.b", 3: "c"}, {0: "install", 1: 0, 2: 1, 3: b"0\0"}, {0: "chain", 1: 0}]
            ),
        ],
    ),
    "page": (
        check_page,
        [
            b"localhost:8444\nBasic " + _LOGIN + b"\n/?state=overdue&page=2&q=pump*",
            b"[::1]\nbasic AAAA\n/device?id=permanent-identifier:42",
        ],
    ),
    "metrics": (
        check_metrics,
        [
            b"GET /metrics?name[]=a HTTP/1.1\r\nAccept-Encoding: gzip\r\nHost: a",
            b"GET / HTTP/1.1\r\nAccept: application/openmetrics-text;version=1.0.0;escaping=allow-utf-8,*/*",
        ],
    ),
    "status": (check_status, [b'{"ca": "c"}\n{"device": "b"}\n{"device": "a"}\n\n']),
}
