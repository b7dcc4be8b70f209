"""acme2certifier on loopback, with its OpenSSL handler and SQLite, and with validation skipped."""

import contextlib
import importlib.util
import sys

from . import free_port, missing
from .pebble import background, write_tls_pair

SETTINGS = """
[DEFAULT]
debug: False
[CAhandler]
handler_module: acme2certifier.cahandlers.openssl_ca_handler
issuing_ca_key: {folder}/tls.key
issuing_ca_cert: {folder}/tls.pem
issuing_ca_crl: {folder}/crl.pem
ca_cert_chain_list: []
cert_validity_days: 30
cert_save_path: {folder}
[DBhandler]
dbfile: {folder}/acme.db
[Challenge]
challenge_validation_disable: True
"""
# uvicorn keeps connections alive, as the other servers do, but gives the port as a number.
ADAPTER = """
from acme2certifier.share.acme2certifier_wsgi import application
def serve(environ, respond):
    return application(environ | {"SERVER_PORT": str(environ["SERVER_PORT"])}, respond)
"""


@contextlib.contextmanager
def acme2certifier(folder):
    """The server's process, with its `url` and `root`. One P-256 key serves for HTTPS and for issuing."""
    if importlib.util.find_spec("acme2certifier") is None:
        missing("acme2certifier")
    port, (root, key) = free_port(), write_tls_pair(folder)
    (folder / "acme_srv.cfg").write_text(SETTINGS.format(folder=folder))
    (folder / "acme2certifier_wsgi.py").write_text(ADAPTER)
    # The second variable is how it lets a test skip validation.
    variables = {"ACME_SRV_CONFIGFILE": str(folder / "acme_srv.cfg"), "ACME2CERTIFIER_I_KNOW_THE_RISK": "1"}
    command = [sys.executable, "-m", "uvicorn", "acme2certifier_wsgi:serve"]
    command += ["--interface", "wsgi", "--no-access-log", "--host", "127.0.0.1", "--port", port]
    command += ["--ssl-certfile", root, "--ssl-keyfile", key]
    with background(command, port, folder / "log", variables, folder) as process:
        process.url, process.root = f"https://127.0.0.1:{port}/directory", root
        yield process
