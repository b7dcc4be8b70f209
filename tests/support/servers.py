"""Debian's mosquitto and nginx on loopback, as servers that ask each client for its certificate."""

import contextlib
import datetime
import getpass
import ipaddress
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from . import CACHE, free_port, missing, wait_for_port

_UNPACKED = CACHE / "servers"


@dataclass
class Server:
    """`root` is the PEM file by which a client verifies the server."""

    port: int
    root: Path | None
    log: Path


def server_certificate(folder):
    """The files (chain, key, root) of a server at localhost and 127.0.0.1, under its own root."""
    folder.mkdir(parents=True, exist_ok=True)
    root_key, key = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))

    def certify(name, subject_key, *extensions):
        builder = x509.CertificateBuilder(
            x509.Name.from_rfc4514_string("CN=Server root"),
            x509.Name.from_rfc4514_string(f"CN={name}"),
            subject_key.public_key(),
            x509.random_serial_number(),
            datetime.datetime(2020, 1, 1),
            datetime.datetime(2049, 1, 1),
        )
        own_id = x509.SubjectKeyIdentifier.from_public_key(subject_key.public_key())
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(root_key.public_key())
        for extension in (*extensions, own_id, issuer_id):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(root_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)

    # mbedTLS before 3.5 compares an address as text, and only with DNS names.
    names = [x509.DNSName("localhost"), x509.DNSName("127.0.0.1")]
    names.append(x509.IPAddress(ipaddress.ip_address("127.0.0.1")))
    signs_certificates = x509.KeyUsage(*(bit in (5, 6) for bit in range(9)))
    files = [folder / name for name in ("server.pem", "server-key.pem", "server-root.pem")]
    files[0].write_bytes(certify("localhost", key, x509.SubjectAlternativeName(names)))
    files[1].write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )
    files[2].write_bytes(
        certify("Server root", root_key, x509.BasicConstraints(True, None), signs_certificates)
    )
    return tuple(files)


@contextlib.contextmanager
def _running(name, arguments, server, prefix):
    binary = _UNPACKED / "usr" / "sbin" / name
    if not binary.exists():
        missing(f"{name} (make components)")
    environment = os.environ | {"LD_LIBRARY_PATH": str(_UNPACKED / "libraries")}
    with (
        server.log.open("w") as log,
        subprocess.Popen(
            [*prefix, binary, *arguments], env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        ) as process,
    ):
        try:
            try:
                wait_for_port(server.port, process)
            except AssertionError as error:
                raise AssertionError(f"{error}\n{server.log.read_text()}") from None
            yield server
        finally:
            process.terminate()


def mosquitto(folder, client_roots, crl=None, certificate=None, settings="", port=None, prefix=()):
    """A broker at which a client logs in under its common name. Its log shows each login as u'NAME'.

    `certificate` is the files (chain, key, root), by default from `server_certificate`. `settings` are more
    lines for mosquitto.conf. `prefix` goes before the command, and must exec it.
    """
    folder.mkdir(parents=True, exist_ok=True)
    chain, key, root = certificate or server_certificate(folder)
    server = Server(port or free_port(), root, folder / "mosquitto.log")
    lines = [
        f"user {getpass.getuser()}",
        f"listener {server.port} 127.0.0.1",
        *(f"cafile {client_roots}", f"certfile {chain}", f"keyfile {key}"),
        *("require_certificate true", "use_identity_as_username true"),
        f"crlfile {crl}" if crl else "",
        settings,
    ]
    (folder / "mosquitto.conf").write_text("\n".join([*lines, ""]))
    return _running("mosquitto", ["-c", folder / "mosquitto.conf"], server, prefix)


def nginx(folder, client_roots=None, crl=None, certificate=None, location=None, port=None, prefix=()):
    """An HTTPS server that answers 200 with the client's subject, and 400 to a client that it refuses.

    Without `client_roots` it asks for no certificate. `location` replaces the body of `location /`.
    The rest is as for `mosquitto`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    chain, key, root = certificate or server_certificate(folder)
    server = Server(port or free_port(), root, folder / "nginx.log")
    lines = [
        "daemon off; master_process off; error_log stderr info;",
        f"pid {folder}/nginx.pid; events {{}} http {{ access_log off;",
        *(
            f"{kind}_temp_path {folder}/{kind};"
            for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        ),
        f"server {{ listen 127.0.0.1:{server.port} ssl; ssl_protocols TLSv1.2 TLSv1.3;",
        f"ssl_certificate {chain}; ssl_certificate_key {key};",
        f"ssl_client_certificate {client_roots}; ssl_verify_client on;" if client_roots else "",
        "ssl_verify_depth 5;",
        f"ssl_crl {crl};" if crl else "",
        f"location / {{ {location or 'return 200 $ssl_client_s_dn;'} }} }} }}",
    ]
    (folder / "nginx.conf").write_text("\n".join([*lines, ""]))
    return _running("nginx", ["-e", "stderr", "-p", folder, "-c", folder / "nginx.conf"], server, prefix)


def _starter(server, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(
            server(tmp_path_factory.mktemp(server.__name__), *arguments, **options)
        )


@pytest.fixture
def start_mosquitto(tmp_path_factory):
    """A function with the arguments of `mosquitto`, less the folder. Its brokers stop when the test ends."""
    yield from _starter(mosquitto, tmp_path_factory)


@pytest.fixture
def start_nginx(tmp_path_factory):
    """The same for `nginx`."""
    yield from _starter(nginx, tmp_path_factory)
