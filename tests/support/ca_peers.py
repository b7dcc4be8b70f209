"""What stands on the other side of the CA's challenges: a web server, a TLS listener, an attested device."""

import contextlib
import datetime
import hashlib
import http.server
import socketserver
import ssl
import threading

import cbor2
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from authority.pki.identifiers import parse_id

from .ca_client import Key, b64


@contextlib.contextmanager
def serving(handler, host="127.0.0.1", port=0):
    with socketserver.ThreadingTCPServer((host, port), handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        server.handle_error = lambda *_: None
        server.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@contextlib.contextmanager
def web_server(host="127.0.0.1", port=0):
    """`pages` maps a token to a body, or to a function that takes the handler. `seen` has each request."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.seen.append((self.headers["Host"], self.path))
            page = self.server.pages.get(self.path.removeprefix("/.well-known/acme-challenge/"))
            if callable(page):
                return page(self)
            self.send_response(404 if page is None else 200)
            self.end_headers()
            return self.wfile.write((page or "").encode())

        def log_message(self, *_):
            pass

    with serving(Handler, host, port) as server:
        server.pages, server.seen = {}, []
        yield server


def redirect(location):
    return lambda handler: handler.wfile.write(f"HTTP/1.0 302 x\r\nLocation: {location}\r\n\r\n".encode())


@contextlib.contextmanager
def tls_server(folder):
    """`present` sets its certificate and protocol, and what it sends after the handshake."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with self.server.context.wrap_socket(self.request, server_side=True) as stream:
                stream.sendall(self.server.data)
                stream.recv(1) if self.server.lingers else stream.unwrap()

    def present(protocol, extensions=(), data=b""):
        key, now = Key().secret, datetime.datetime.now(datetime.UTC)
        name = x509.Name.from_rfc4514_string("CN=challenge")
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(1))
        for value, critical in extensions:
            builder = builder.add_extension(value, critical)
        form = serialization.Encoding.PEM
        secret = key.private_bytes(form, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        (folder / "tls.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(form) + secret)
        server.context, server.data = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), data
        server.context.load_cert_chain(folder / "tls.pem")
        server.context.set_alpn_protocols([protocol])
        server.context.sni_callback = lambda _stream, name, _context: server.names.append(name)

    with serving(Handler) as server:
        server.present, server.names, server.lingers = present, [], True
        yield server


class Device:
    """A device whose attestation key the operator has certified."""

    def __init__(self, ca, name, replace=False):
        self.name, self.key = name, Key()
        with ca.open() as opened, opened.database.writing() as connection:
            self.chain = opened.attestation.certify_key(connection, self.key.spki, [parse_id(name)], replace)

    def attest(self, order, key, position=0):
        """Answer with a `packed` statement that vouches for `key`."""
        challenge = order.challenge("device-attest-01", position)
        signed = order.key_authorization(challenge).encode()
        binding = (
            b"pkenroll key binding v1\0" + hashlib.sha256(signed).digest() + hashlib.sha256(key.spki).digest()
        )
        statement = {"alg": -7, "x5c": self.chain, "sig": self.key.sign(signed, x509_form=True)}
        statement["keyBinding"] = self.key.sign(binding, x509_form=True)
        answer = {"attObj": b64(cbor2.dumps({"fmt": "packed", "attStmt": statement}))}
        return order.client.post(challenge["url"], answer).json
