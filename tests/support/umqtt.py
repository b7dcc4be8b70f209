"""MicroPython's MQTT client: as files, and from a package index on loopback."""

import contextlib
import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

from . import CACHE, missing

# PyPI has umqtt.simple only up to 1.3.4. From 1.4 it takes a context as `ssl`, which these two files add.
_ADAPTER = {
    "ussl.py": "def wrap_socket(sock, context, host):\n"
    " return context.wrap_socket(sock, server_hostname=host)",
    "umqtt/simple.py": "import umqtt_simple\ndef MQTTClient(name, host, port, keepalive, ssl):\n"
    " return umqtt_simple.MQTTClient(\n"
    "  name, host, port, keepalive=keepalive, ssl=True, ssl_params={'context': ssl, 'host': host})",
}


def files():
    """By their paths under lib/."""
    if not (CACHE / "umqtt_simple.py").exists():
        missing("umqtt (make components)")
    texts = _ADAPTER | {"umqtt_simple.py": (CACHE / "umqtt_simple.py").read_text()}
    return {name: text.encode() for name, text in texts.items()}


@contextlib.contextmanager
def index():
    """Gives the replacement that sends `mpremote mip install` there."""
    hashes = {name: hashlib.sha256(content).hexdigest()[:8] for name, content in files().items()}
    pages = {f"/file/{hashes[name][:2]}/{hashes[name]}": content for name, content in files().items()}
    pages["/package/6/umqtt.simple/latest.json"] = json.dumps({"hashes": list(hashes.items())}).encode()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + pages[self.path])

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield {"mip install": f"mip --index http://127.0.0.1:{server.server_port} install"}
        finally:
            server.shutdown()
