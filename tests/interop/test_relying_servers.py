"""mosquitto, nginx, Go, OpenSSL and pkilint, given our certificates and CRLs."""

import glob
import hashlib
import http.client
import json
import shutil
import ssl
import subprocess
import time

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from authority import settings
from authority.acme import leaves
from authority.attestation.certificates import Issuer
from authority.pki import publickeys
from authority.pki.identifiers import parse_id
from hsm.userfiles.pem import blocks, to_pem
from tests.support import CACHE, free_port, missing, program, released
from tests.support.ca import Ca, start_ca
from tests.support.ca_client import Key, member
from tests.support.ca_peers import Device
from tests.support.company import (
    ISSUER,
    PLANT,
    CompanyCa,
    command,
    credentials,
    enrolled,
    saved_crls,
    subordinate,
    verify,
)
from tests.support.manual import code_blocks, run_page
from tests.support.relying import go_server, https_body, mqtt_login
from tests.support.servers import mosquitto, nginx, start_mosquitto, start_nginx

__all__ = ["start_ca", "start_mosquitto", "start_nginx"]

YEAR = 365 * 86400
ANYTHING = ("dns:*", "ip:*", "permanent-identifier:*")
LONG_NAME = f"dns:{'a' * 63}.plant.example"
LONG_SERIAL = "permanent-identifier:" + "é" * 22


def hashed(identifier):
    return "sha256:" + hashlib.sha256(identifier.encode()).hexdigest()[:56]


# identifier: its login
LOGINS = {
    "dns:meter.plant.example": "meter.plant.example",
    "dns:*.plant.example": "*.plant.example",
    LONG_NAME: hashed(LONG_NAME),
    LONG_SERIAL: hashed(LONG_SERIAL),
} | {
    name: name
    for name in (
        *("ip:10.0.0.7", "ip:2001:db8::7", "hardware-module:77/1.2.3"),
        *("permanent-identifier:0042", "permanent-identifier:L_44", "permanent-identifier:é9/2.999.1"),
        "permanent-identifier:meter.plant.example",
    )
}


def signed_directly(ca, identifier, key, profile="default"):
    """For names whose challenge, a TPM's or DNS's, is tested elsewhere."""
    with ca.open() as opened:
        url = "https://ca.plant.example"
        leaf = leaves.sign(opened, url, [parse_id(identifier)], profile, publickeys.parse(key.spki))
        return to_pem("CERTIFICATE", leaf.der) + opened.issuers.chain_pem(leaf.issuer, opened.now())


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A CA, and a device for each of LOGINS."""
    folder = tmp_path_factory.mktemp("fleet")
    with Ca(folder / "ca") as ca:
        client, devices = member(ca, *ANYTHING), {}
        for name in LOGINS:
            if name.startswith(("hardware-module", "dns:*")):
                key = Key()
                devices[name] = credentials(folder, signed_directly(ca, name, key), key)
            else:
                devices[name] = enrolled(client, folder, name)
    return ca, devices


def test_each_kind_of_device_logs_in_to_mosquitto_under_a_name_of_its_own(fleet, tmp_path):
    ca, devices = fleet
    with mosquitto(tmp_path, ca.root, saved_crls(ca, tmp_path)) as broker:
        assert {name: mqtt_login(broker, device) for name, device in devices.items()} == LOGINS


def test_nginx_and_go_accept_each_kind_of_device_and_no_stranger(fleet, start_ca, tmp_path):
    ca, devices = fleet
    stranger = enrolled(member(start_ca(), "a.example"), tmp_path, "a.example")
    for starting in (nginx(tmp_path, ca.root, saved_crls(ca, tmp_path)), go_server(tmp_path / "go", ca.root)):
        with starting as server:
            assert [name for name, device in devices.items() if not https_body(server, device)] == []
            assert https_body(server, stranger) is None


def test_a_serial_number_cannot_pass_for_a_host(fleet):
    ca, devices = fleet
    as_host = ["-verify_hostname", "meter.plant.example"]
    assert verify(devices["dns:meter.plant.example"].chain, ca.root, *as_host) == "OK"
    assert "mismatch" in verify(devices["permanent-identifier:meter.plant.example"].chain, ca.root, *as_host)


def test_an_omitted_identifier_is_nowhere_in_the_certificate(start_ca, start_nginx, tmp_path):
    ca = start_ca("omit_device_identifiers = true")
    client, server = member(ca, *ANYTHING), start_nginx(ca.root)
    for more in ([], ["ip:10.0.0.7"], [LONG_NAME]):
        device = enrolled(client, tmp_path, "permanent-identifier:SECRET_77", *more)
        assert b"SECRET" not in device.leaf.public_bytes(Encoding.DER)
        assert hashed("permanent-identifier:SECRET_77") not in https_body(server, device)


def released_ca(tmp_path, clock=time.time):
    ca = Ca(tmp_path / "ca", clock=clock)
    shutil.rmtree(ca.folder)
    released.run("ca", "init", "--dir", ca.folder, "--host", "127.0.0.1")
    return ca


def test_a_folder_of_the_first_release_keeps_its_subjects_until_the_operator_opts_in(tmp_path):
    def subjects():
        names = ("permanent-identifier:0042", "permanent-identifier:L_44", "dns:a.example")
        return [enrolled(client, tmp_path, name).leaf.subject.rfc4514_string() for name in names]

    with released_ca(tmp_path) as ca:
        client = member(ca, *ANYTHING)
        command(ca, "rotate")
        assert subjects() == ["2.5.4.5=0042", "CN=permanent-identifier:L_44", "CN=a.example"]
        ca.restart("device_common_names = true")
        assert subjects()[0] == "CN=permanent-identifier:0042,2.5.4.5=0042"


def later(seconds):
    """Goes before a command. The faketime command would leave it running as a child."""
    library = glob.glob("/usr/lib/*/faketime/libfaketime.so.1") or missing("libfaketime")
    return ["env", f"LD_PRELOAD={library[0]}", f"FAKETIME=+{seconds}", "FAKETIME_DONT_FAKE_MONOTONIC=1"]


@pytest.mark.parametrize("is_released", [False, True], ids=["new", "released"])
def test_nginx_and_openssl_refuse_only_the_revoked_device_with_the_root_offline_and_a_year_later(
    tmp_path, start_nginx, is_released
):
    lead = 0

    def clock():
        return time.time() + lead

    ca = released_ca(tmp_path, clock) if is_released else Ca(tmp_path / "ca", clock=clock)
    shutil.move(ca.folder / "root-key", tmp_path / "offline")
    if is_released:
        assert "pkenroll ca sign-root-crl" in command(ca, "crl").stderr
        command(ca, "sign-root-crl", "--root-key", tmp_path / "offline")
    shutil.rmtree(tmp_path / "offline")
    with ca:
        client = member(ca, *ANYTHING)
        for lead in (0, YEAR):
            good, bad = (enrolled(client, tmp_path, f"permanent-identifier:{n}") for n in (1, 2))
            client.revoke(bad.leaf.public_bytes(Encoding.DER))
            printed = subprocess.run(
                [*later(lead), program("pkenroll"), "ca", "crl", "--dir", ca.folder], capture_output=True
            )
            assert printed.stderr == b""
            crls = tmp_path / f"{lead}.pem"
            crls.write_bytes(printed.stdout)
            server = start_nginx(ca.root, crls, prefix=later(lead))
            assert (bool(https_body(server, good)), https_body(server, bad)) == (True, None)
            checking = ["-crl_check_all", "-CRLfile", crls, "-attime", int(clock())]
            assert verify(good.chain, ca.root, *checking) == "OK"
            assert "certificate revoked" in verify(bad.chain, ca.root, *checking)


def test_openssl_downloads_the_crls_in_plain_http_from_a_port_that_serves_nothing_else(
    start_ca, tmp_path, monkeypatch
):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    port = free_port()
    ca = start_ca(f'crl_listen = "127.0.0.1:{port}"')
    client = member(ca, *ANYTHING)
    good, bad = (enrolled(client, tmp_path, f"{name}.example") for name in "ab")
    client.revoke(bad.leaf.public_bytes(Encoding.DER))
    assert verify(good.chain, ca.root, "-crl_download", "-crl_check") == "OK"
    assert "certificate revoked" in verify(bad.chain, ca.root, "-crl_download", "-crl_check")
    (tmp_path / "issuer.pem").write_bytes(good.certificates[1].public_bytes(Encoding.PEM))
    assert verify(tmp_path / "issuer.pem", ca.root, "-crl_download", "-crl_check") == "OK"
    connection = http.client.HTTPConnection("127.0.0.1", port)
    for path in ("/directory", "/new-nonce", "/health", "/crl/../directory", "/crl/2.crl"):
        connection.request("GET", path)
        reply = connection.getresponse()
        reply.read()
        assert reply.status == 404
    connection.close()


# One process, because pkilint takes seconds to load.
LINT = """
import contextlib, io, json, sys
from pkilint.bin import lint_crl, lint_pkix_cert, lint_pkix_signer_signee_cert_chain
linters = {"certificate": lint_pkix_cert, "crl": lint_crl, "pair": lint_pkix_signer_signee_cert_chain}
findings = {}
for name, linter, *arguments in json.load(sys.stdin):
    with contextlib.redirect_stdout(io.StringIO()) as report:
        linters[linter].main(["lint", "-s", "ERROR", "-f", "JSON", *arguments])
    results = json.loads(report.getvalue())["results"]
    if codes := sorted({each["code"] for result in results for each in result["finding_descriptions"]}):
        findings[name] = codes
print(json.dumps(findings))
"""


def lint(documents, folder):
    """The errors in each PEM text's certificates and CRLs, by the name of that text and the place in it."""
    python = CACHE / "pkilint" / "bin" / "python"
    if not python.exists():
        missing("pkilint (make components)")
    jobs = []
    for name, text in documents.items():
        for place, (label, body) in enumerate(blocks(text)):
            file = folder / f"{len(jobs)}.der"
            file.write_bytes(body)
            linter = ["crl", "-t", "CRL", "-p", "PKIX"] if label == "X509 CRL" else ["certificate"]
            jobs.append([f"{name} #{place}", *linter, str(file)])
    result = subprocess.run([python, "-c", LINT], input=json.dumps(jobs), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def leaf_of(chain):
    return to_pem(*blocks(chain)[0])


def test_pkilint_finds_no_error_in_what_the_ca_issues(fleet, start_ca, tmp_path):
    documents = {name: leaf_of(device.chain.read_bytes()) for name, device in fleet[1].items()}
    ca = start_ca(f'crl_listen = "127.0.0.1:{free_port()}"', hosts=["127.0.0.1", "ca.plant.example"])
    for kind in ("rsa2048", "p384", "ed25519", "ml-dsa-65", "ml-kem-768", "slh-dsa-sha2-128f"):
        documents[kind] = leaf_of(signed_directly(ca, "a.example", Key(kind)))
    client = member(ca, *ANYTHING)
    for reason in (0, 1):
        client.revoke(client.enroll("a.example"), reason=reason)
    documents["packed"] = to_pem("CERTIFICATE", Device(ca, "permanent-identifier:1").chain[0])
    documents["https"] = ssl.get_server_certificate(("127.0.0.1", ca.port)).encode()
    named = start_ca(hosts=["ca.plant.example"])
    documents["https by name"] = ssl.get_server_certificate(("127.0.0.1", named.port)).encode()
    with ca.open() as opened, opened.database.writing() as connection:
        tpm = x509.Name.from_rfc4514_string("2.23.133.2.1=id:00001014,2.23.133.2.2=swtpm,2.23.133.2.3=id:1")
        key, module = publickeys.parse(Key().spki), [parse_id("hardware-module:7/1.2.3")]
        issued = Issuer(ca.folder / "attestation" / "issuer").issue(
            connection, opened.now(), key, module, ("0", tpm)
        )
    documents["tpm"] = to_pem("CERTIFICATE", issued)
    for kind in ("rsa2048", "ml-dsa-65"):
        command(ca, "rotate", "--new-root", "--key-type", kind, "--yes")
    command(ca, "revoke-issuer", 1)
    documents["crls"] = command(ca, "crl").stdout.encode()
    for file in (*ca.folder.rglob("cert.pem"), ca.root):
        documents[str(file.relative_to(ca.folder))] = file.read_bytes()
    private = Ca(tmp_path / "private", "omit_device_identifiers = true")
    documents["omitted"] = leaf_of(signed_directly(private, "permanent-identifier:1", Key()))
    under = subordinate(tmp_path / "under", CompanyCa(tmp_path), f"{ISSUER}nameConstraints={PLANT}")
    documents["subordinate"] = leaf_of(signed_directly(under, "a.plant.example", Key()))
    documents["subordinate's crl"] = command(under, "crl").stdout.encode()
    # The manual says why these stand: a wildcard, and the CA's address among its DNS names, for mbedTLS.
    standing = {
        f"{name} #0": ["pkix.invalid_domain_name_syntax"] for name in ("dns:*.plant.example", "https")
    }
    assert lint(documents, tmp_path) == standing


def test_the_guide_runs_as_written_and_its_settings_are_valid(tmp_path):
    assert run_page("docs/ca-servers.md", tmp_path).count(": OK") == 1
    for block in code_blocks("docs/ca-servers.md", "toml"):
        (tmp_path / "ca" / "authority.toml").write_text(f'hosts = ["ca.plant.example"]\n{block}')
        assert any(vars(settings.read(tmp_path / "ca").endpoint).values())
