"""certbot, lego and OpenSSL, unmodified, against our CA."""

import os
import subprocess

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from tests.support import free_port, program
from tests.support.ca import Ca, Dns, validation
from tests.support.ca_client import Client

NAME = "web.plant.example"


@pytest.fixture
def ca(tmp_path):
    with Dns() as dns:
        ports = {"http_port": free_port(), "tls_port": free_port()}
        with Ca(tmp_path / "ca", validation(dns, **ports)) as running:
            running.dns, running.ports = dns, ports
            yield running


def call(*command, status=0, **variables):
    command = [program(command[0]), *map(str, command[1:])]
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    result = subprocess.run(command, capture_output=True, text=True, env=environment | variables, timeout=240)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stdout + result.stderr


def certbot(ca, *arguments):
    places = [f"--{kind}-dir={ca.folder.parent / kind}" for kind in ("config", "work", "logs")]
    return call("certbot", *arguments, "-n", "--server", ca.url, *places, REQUESTS_CA_BUNDLE=str(ca.root))


def lego(ca, name, *arguments, **variables):
    common = ["--server", ca.url, "--path", ca.folder.parent, "--accept-tos", "--email", "pki@plant.example"]
    common += ["--dns.resolvers", ca.dns.address, "--domains", name]
    call("lego", *common, *arguments, "run", LEGO_CA_CERTIFICATES=str(ca.root), **variables)
    file = ca.folder.parent / "certificates" / f"{name.replace('*', '_')}.crt"
    assert "OK" in call("openssl", "verify", "-x509_strict", "-CAfile", ca.root, "-untrusted", file, file)
    assert ca.certificates()[0]["identifiers"] == [f"dns:{name}"]


def test_certbot_enrolls_renews_and_revokes_and_openssl_then_rejects_the_certificate(ca, tmp_path):
    standalone = ["--standalone", "--http-01-address", "127.0.0.1", "--http-01-port", ca.ports["http_port"]]
    certbot(
        ca, "certonly", "--agree-tos", "-m", "pki@plant.example", "--no-eff-email", "-d", NAME, *standalone
    )
    certbot(ca, "renew", "--force-renewal", "--no-random-sleep-on-renew")
    assert len(ca.certificates()) == 2
    live = tmp_path / "config" / "live" / NAME

    def verify(status):
        crl = Client(ca.url, ca.root).http("GET", ca.url.replace("directory", "crl/1.crl")).body
        (tmp_path / "crl.pem").write_bytes(x509.load_der_x509_crl(crl).public_bytes(Encoding.PEM))
        trust = ["-CAfile", ca.root, "-untrusted", live / "chain.pem", "-CRLfile", tmp_path / "crl.pem"]
        return call(
            "openssl", "verify", "-x509_strict", "-crl_check", *trust, live / "cert.pem", status=status
        )

    assert "OK" in verify(0)
    certbot(
        ca, "revoke", "--cert-path", live / "cert.pem", "--reason", "superseded", "--no-delete-after-revoke"
    )
    assert "certificate revoked" in verify(2)
    certbot(ca, "renew", "--no-random-sleep-on-renew")  # the renewal window has moved into the past
    assert "OK" in verify(0)


def test_certbot_enrolls_by_invitation_with_a_profile(ca, tmp_path):
    invitation = ca.invite(NAME)
    binding = ["--eab-kid", invitation.kid, "--eab-hmac-key", invitation.key, "--required-profile", "default"]
    certbot(
        ca,
        "certonly",
        "--agree-tos",
        "--register-unsafely-without-email",
        "-d",
        NAME,
        "--webroot",
        "-w",
        tmp_path,
        *binding,
    )
    assert ca.certificates()[0]["identifiers"] == [f"dns:{NAME}"]


def test_lego_passes_http01(ca):
    lego(ca, NAME, "--http", "--http.port", f"127.0.0.1:{ca.ports['http_port']}")


def test_lego_passes_tls_alpn01(ca):
    lego(ca, NAME, "--key-type", "rsa2048", "--tls", "--tls.port", f"127.0.0.1:{ca.ports['tls_port']}")


def test_lego_passes_dns01_with_a_wildcard(ca, tmp_path):
    class Zone:
        def get(self, name):
            return (tmp_path / f"{name}.").read_text().split() if (tmp_path / f"{name}.").exists() else None

        __getitem__ = get

    ca.dns.txt = Zone()
    hook = tmp_path / "hook"
    hook.write_text(f'#!/bin/sh\necho "$3" > "{tmp_path}/$2"\n')
    hook.chmod(0o755)
    lego(ca, f"*.{NAME}", "--dns", "exec", "--dns.disable-cp", EXEC_PATH=str(hook), EXEC_POLLING_INTERVAL="1")


def test_lego_enrolls_by_invitation(ca):
    invitation = ca.invite(NAME)
    lego(
        ca,
        NAME,
        "--eab",
        "--kid",
        invitation.kid,
        "--hmac",
        invitation.key,
        "--http",
        "--http.webroot",
        ca.folder.parent,
    )
