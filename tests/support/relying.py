"""A device's side of mutual TLS with the servers that rely on its certificate."""

import contextlib
import http.client
import re
import socket
import ssl

from . import free_port
from .caddy import caddy
from .servers import Server, server_certificate

_MQTT_CONNECT = b"\x10\x0d\0\4MQTT\4\2\0\x3c\0\1a"
_MQTT_ACCEPTED = b"\x20\2\0\0"


def _connect(server, device):
    context = ssl.create_default_context(cafile=server.root)
    context.load_cert_chain(device.chain, device.key)
    stream = socket.create_connection(("127.0.0.1", server.port), 60)
    return context.wrap_socket(stream, server_hostname="localhost")


def https_body(server, device):
    """The body of a 200, or None if the device is refused."""
    with contextlib.suppress(ssl.SSLError, ConnectionError), _connect(server, device) as stream:
        stream.sendall(b"GET / HTTP/1.1\r\nHost: localhost:%d\r\n\r\n" % server.port)
        with http.client.HTTPResponse(stream) as reply:
            reply.begin()
            return reply.read().decode() if reply.status == 200 else None
    return None


def mqtt_login(broker, device):
    """The name under which the broker let it in, or None."""
    with contextlib.suppress(ssl.SSLError, ConnectionError), _connect(broker, device) as stream:
        stream.sendall(_MQTT_CONNECT)
        if stream.recv(4) == _MQTT_ACCEPTED:
            return re.findall("u'(.*)'", broker.log.read_text())[-1]
    return None


@contextlib.contextmanager
def go_server(folder, client_roots):
    """Caddy, which answers with the subject of a client that Go's verifier accepts."""
    chain, key, root = server_certificate(folder)
    server = Server(free_port(), root, folder / "caddy.log")
    site = f"""https://localhost:{server.port} {{
        tls {chain} {key} {{
            client_auth {{
                mode require_and_verify
                trust_pool file {client_roots}
            }}
        }}
        respond "{{tls_client_subject}}"
    }}"""
    with caddy(folder, site, server.port):
        yield server
