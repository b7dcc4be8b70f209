"""Pebble, Let's Encrypt's test CA, on loopback: a legacy server that ignores popKey."""

import base64
import contextlib
import datetime
import functools
import http.server
import ipaddress
import json
import os
import ssl
import subprocess
import threading
import urllib.request

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import free_port, program, wait_for_port


def write_tls_pair(folder):
    """A self-signed certificate for 127.0.0.1, and its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    names = [x509.IPAddress(ipaddress.ip_address("127.0.0.1")), x509.DNSName("localhost")]
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
        )
        .add_extension(x509.SubjectAlternativeName(names), False)
        .add_extension(x509.BasicConstraints(True, None), True)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    (folder / "tls.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "tls.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return folder / "tls.pem", folder / "tls.key"


@contextlib.contextmanager
def background(command, port, log, env=None, cwd=None):
    """A server process, from when it listens until the block ends."""
    with open(log, "w") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env={**os.environ, **(env or {})}, cwd=cwd
        )
    try:
        wait_for_port(port, process)
        yield process
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def web_server(root, port):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    handler = functools.partial(Quiet, directory=root)
    with http.server.ThreadingHTTPServer(("127.0.0.1", port), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield
        finally:
            server.shutdown()


class Pebble:
    """`environment` sets Pebble's variables. By default it rejects nonces and reuses authorizations."""

    def __init__(self, folder, eab=False, **environment):
        self.folder, self.log = folder, folder / "pebble.log"
        self.port, self.http_port, self.tls_port = free_port(), free_port(), free_port()
        self._management, self._dns_management = free_port(), free_port()
        self.dns, self.dns_api = f"127.0.0.1:{free_port()}", f"http://127.0.0.1:{self._dns_management}"
        self.url = f"https://127.0.0.1:{self.port}/dir"
        self.root, key = write_tls_pair(folder)
        self.invitation = ("kid-1", base64.urlsafe_b64encode(os.urandom(32)).decode().rstrip("="))
        config = {
            "listenAddress": f"127.0.0.1:{self.port}",
            "managementListenAddress": f"127.0.0.1:{self._management}",
            "certificate": str(self.root),
            "privateKey": str(key),
            "httpPort": self.http_port,
            "tlsPort": self.tls_port,
            "externalAccountBindingRequired": eab,
            "externalAccountMACKeys": dict([self.invitation]),
        }
        (folder / "pebble.json").write_text(json.dumps({"pebble": config}))
        self._environment = {
            "PEBBLE_VA_NOSLEEP": "1",
            "PEBBLE_WFE_NONCEREJECT": "25",
            "PEBBLE_AUTHZREUSE": "100",
            **environment,
        }
        self._stack = contextlib.ExitStack()

    def __enter__(self):
        resolver = [program("pebble-challtestsrv"), "-dns01", self.dns, "-defaultIPv6", ""]
        resolver += [
            "-management",
            f"127.0.0.1:{self._dns_management}",
            "-http01",
            "",
            "-https01",
            "",
            "-tlsalpn01",
            "",
        ]
        pebble = [program("pebble"), "-config", self.folder / "pebble.json", "-dnsserver", self.dns]
        with contextlib.ExitStack() as stack:
            stack.enter_context(background(resolver, self._dns_management, self.folder / "dns.log"))
            stack.enter_context(background(pebble, self.port, self.log, self._environment))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def manage(self, path):
        """Such as `roots/0` or `cert-status-by-serial/HEX`."""
        context = ssl.create_default_context(cafile=self.root)
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
        )
        with opener.open(f"https://127.0.0.1:{self._management}/{path}", timeout=30) as reply:
            return reply.read()


@pytest.fixture
def start_pebble(tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(Pebble(tmp_path_factory.mktemp("pebble"), **options))
