"""An emulated TPM and a token, from blank to attested, through the installed commands and the running CA."""

import asyncio
import json
import re
import shutil
from types import SimpleNamespace

import cbor2
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from fido2.attestation import PackedAttestation, TpmAttestation
from fido2.attestation.tpm import TpmPublicFormat
from fido2.cose import ES256

from agent.host import enrollment, open_live_key
from agent.host.attestation import load_attester
from agent.host.clock import SystemClock
from agent.host.options import enrollment_from
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from tests.support import pkenroll
from tests.support.attestation import (
    DEVICE,
    admit,
    command_here,
    endorsement_hash,
    enroll_attested,
    trust_manufacturer,
)
from tests.support.ca import start_ca
from tests.support.manual import run_page
from tests.support.servers import nginx
from tests.support.tokens import nss, resource_manager, softhsm
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "nss", "softhsm", "start_ca", "swtpm", "tpm_factory"]

SPKI = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
KEY_AUTHORIZATION = b"token.thumbprint"
NAMED_0042 = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.3"), b"\x30\x06\x0c\x040042")


@pytest.fixture
def ca(start_ca):
    return start_ca()


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def live_certificate(state):
    return x509.load_pem_x509_certificate((state / "live" / "default" / "cert.pem").read_bytes())


def names(state):
    return list(live_certificate(state).extensions.get_extension_for_class(x509.SubjectAlternativeName).value)


def enroll_here(ca, state, key, **options):
    """`enroll --force` without starting a process."""
    given = {"state": state, "ca": ca.url, "trust": ca.root, "id": [DEVICE], "key": key, "attest": True}
    assert asyncio.run(enrollment.enroll(enrollment_from(given | options), SystemClock(), True))


def assert_decapsulates(state):
    secret, ciphertext = live_certificate(state).public_key().encapsulate()
    with open_live_key(state) as key:
        assert key.decapsulate(ciphertext) == secret


@pytest.mark.parametrize(
    ("key_type", "proof", "held"),
    [
        ("p256", "auto", "tpm"),
        ("p256", "csr", "tpm"),
        ("ml-kem-768", "auto", "sealed"),
        ("ml-kem-768", "pop-01", "sealed"),
    ],
)
def test_blank_tpm_gets_an_attested_certificate_in_one_enroll(ca, swtpm, state, key_type, proof, held):
    admit(ca, swtpm)
    report = enroll_attested(ca, state, swtpm.uri, "--key-type", key_type, "--proof", proof, "--json").stdout
    assert json.loads(report)["key_held"] == held
    assert names(state) == [NAMED_0042]
    assert [file.name for file in (state / "live" / "default").glob("key*")] == ["key.tss.pem"]
    if held == "sealed":
        assert_decapsulates(state)


def test_inventory_line_has_the_hash_that_tpm2_tools_gives(swtpm):
    printed = command_here("attestation", "inventory", "--key", swtpm.uri, "--id", "permanent-identifier:0,1")
    assert printed.stdout == f'"permanent-identifier:0,1",{endorsement_hash(swtpm)}\n'


def test_unlisted_tpm_is_told_why_and_enrolls_once_it_is_listed(ca, swtpm, state):
    trust_manufacturer(ca, swtpm)
    assert "not in the CA's inventory" in enroll_attested(ca, state, swtpm.uri, status=1).stderr
    admit(ca, swtpm)
    enroll_here(ca, state, swtpm.uri)
    assert len(list((state / "attestation").glob("*.pem"))) == 1


def test_token_without_an_attestation_certificate_is_told_how_to_get_one(ca, softhsm, state):
    assert "pkenroll attestation certify" in enroll_attested(ca, state, softhsm.uri(), status=2).stderr


def test_ml_kem_key_in_a_token_enrolls_and_renews_with_packed(ca, nss, state):
    command_here(
        "attestation", "certify", "--state", state, "--key", nss.uri(), "--id", DEVICE, "--ca-dir", ca.folder
    )
    enroll_attested(ca, state, nss.uri(), "--key-type", "ml-kem-768")
    pkenroll("renew", "--state", state, "--force")
    assert names(state) == [NAMED_0042]
    assert_decapsulates(state)


def fido2_verify(verifier, statement, public_key):
    authenticator_data = type("Empty", (bytes,), {})()
    credential = ES256.from_cryptography_key(public_key)
    authenticator_data.credential_data = SimpleNamespace(aaguid=bytes(16), public_key=credential)
    return verifier.verify(statement, authenticator_data, KEY_AUTHORIZATION).trust_path


def statement_for(uri, state, key_type):
    backend = open_backend(uri, state)
    key = backend.generate(algorithm(key_type))
    attester = load_attester(backend, state / "attestation")
    assert attester.identifiers() == [DEVICE]
    document = cbor2.loads(attester.statement(KEY_AUTHORIZATION, key))
    backend.close()
    return document["fmt"], document["attStmt"], serialization.load_der_public_key(key.spki)


@pytest.mark.parametrize("key_type", ["p256", "ml-kem-768"])
def test_fido2_verifies_tpm_statements(ca, swtpm, state, key_type):
    admit(ca, swtpm)
    enroll_here(ca, state, swtpm.uri)
    form, statement, public = statement_for(swtpm.uri, state, key_type)
    assert (form, statement["sig"][:6].hex()) == ("tpm", "0014000b0100")  # RSASSA, SHA-256, 256 bytes
    statement["sig"] = statement["sig"][6:]
    certified = public if key_type == "p256" else TpmPublicFormat.parse(statement["pubArea"]).public_key()
    assert fido2_verify(TpmAttestation(), statement, certified) == statement["x5c"]


def test_fido2_verifies_packed_statements_of_a_token_that_was_certified_by_files(
    ca, softhsm, state, tmp_path
):
    device, request, answer = (
        ["--state", state, "--key", softhsm.uri()],
        tmp_path / "request",
        tmp_path / "answer",
    )
    command_here("attestation", "request", *device, "--out", request)
    certify = ["ca", "attestation", "certify", "--dir", ca.folder, request, "--out", answer]
    assert "never chooses its identifier" in command_here(*certify, status=2).stderr
    good = request.read_text()
    request.write_text(json.dumps(json.loads(good) | {"publicKey": "?"}))
    assert "damaged" in command_here(*certify, "--id", DEVICE, status=2).stderr
    request.write_text(good)
    command_here(*certify, "--id", DEVICE)
    assert (
        "not an attestation answer"
        in command_here("attestation", "install", *device, request, status=2).stderr
    )
    answer.write_bytes(answer.read_text().encode("utf-16"))
    command_here("attestation", "install", *device, answer)
    form, statement, public = statement_for(softhsm.uri(), state, "p256")
    assert form == "packed"
    assert fido2_verify(PackedAttestation(), statement, public) == statement["x5c"]


def test_carried_answer_serves_its_own_tpm_and_no_other(ca, swtpm, make_swtpm, tmp_path):
    admit(ca, swtpm)
    devices = [
        ["--state", tmp_path / str(n), "--key", tpm.uri] for n, tpm in enumerate([make_swtpm(1), swtpm])
    ]
    for device in devices:
        command_here("attestation", "request", *device, "--out", tmp_path / "request")
    certify = [
        "ca",
        "attestation",
        "certify",
        "--dir",
        ca.folder,
        tmp_path / "request",
        "--out",
        tmp_path / "answer",
    ]
    assert "comes from the inventory" in command_here(*certify, "--id", DEVICE, status=2).stderr
    command_here(*certify)
    refused = command_here("attestation", "install", *devices[0], tmp_path / "answer", status=2)
    assert "not for the attestation key" in refused.stderr
    command_here("attestation", "install", *devices[1], tmp_path / "answer")
    (ca.folder / "attestation" / "inventory.csv").unlink()  # so that it cannot get another
    enroll_here(ca, tmp_path / "1", swtpm.uri)
    assert names(tmp_path / "1") == [NAMED_0042]


def test_200_renewals_leave_nothing_in_the_tpm_or_the_state(start_ca, swtpm, state):
    ca, before = start_ca(), swtpm.handles()
    admit(ca, swtpm)
    counts, keys = set(), set()
    for renewal in range(201):
        enroll_here(ca, state, swtpm.uri, key_type=("p256", "ml-kem-768")[renewal % 2])
        keys.add(live_certificate(state).public_key().public_bytes(*SPKI))
        if renewal > 1:
            counts.add(len(list(state.rglob("*"))))
    assert (swtpm.handles(), len(keys), len(counts)) == (before, 201, 1)


def test_ten_power_cuts_between_attested_renewals_cause_no_lockout(ca, swtpm, state):
    admit(ca, swtpm)
    for _ in range(10):
        enroll_here(ca, state, swtpm.uri, key_type="ml-kem-768", account_key=swtpm.uri)
        swtpm.power_cut()
    assert_decapsulates(state)
    assert swtpm.failed_tries() == 0


def test_cleared_tpm_attests_again_by_itself(ca, swtpm, state):
    """Clearing also removes the persistent endorsement key, which is then derived again."""
    admit(ca, swtpm)
    enroll_here(ca, state, swtpm.uri, key_type="ml-kem-768")
    swtpm.tool("clear", "-c", "platform")
    assert swtpm.handles() == []
    pkenroll("renew", "--state", state, "--force")
    assert_decapsulates(state)
    assert len(list((state / "attestation").glob("*.pem"))) == 1


def test_p384_endorsement_key_with_its_certificate_in_a_file_and_a_password(ca, swtpm, state, tmp_path):
    swtpm.tool("nvread", "0x01c00016", "-o", "ek.der")
    swtpm.tool("evictcontrol", "-c", "0x81010016")
    swtpm.tool("changeauth", "-c", "endorsement", "sesame")
    (tmp_path / "password").write_text("sesame\n")
    uri = f"{swtpm.uri}?ek-certificate={swtpm.folder / 'ek.der'}"
    trust_manufacturer(ca, swtpm)
    line = command_here("attestation", "inventory", "--key", uri, "--id", DEVICE).stdout
    (ca.folder / "attestation" / "inventory.csv").write_text(line)
    assert "endorsement-password-file=FILE" in enroll_attested(ca, state, uri, status=2).stderr
    enroll_here(ca, state, f"{uri}&endorsement-password-file={tmp_path / 'password'}")
    assert names(state) == [NAMED_0042]


def test_account_key_and_issuing_key_live_in_the_tpm(start_ca, swtpm, state):
    ca = start_ca(key=swtpm.uri)
    admit(ca, swtpm)
    enroll_attested(ca, state, swtpm.uri, "--key-type", "ml-kem-768", "--account-key", swtpm.uri)
    for folder in (ca.folder / "issuers", state / "accounts"):
        stored = b"".join(file.read_bytes() for file in folder.rglob("*") if file.is_file())
        assert b"BEGIN TSS2 PRIVATE KEY" in stored
        assert b"BEGIN PRIVATE KEY" not in stored
    issuer = x509.load_pem_x509_certificate((ca.folder / "issuers" / "1" / "cert.pem").read_bytes())
    live_certificate(state).verify_directly_issued_by(issuer)
    pkenroll("revoke", "--state", state)


def test_ca_can_leave_the_identifier_out(start_ca, swtpm, state):
    ca = start_ca("omit_device_identifiers = true")
    admit(ca, swtpm, "permanent-identifier:private-serial")
    enroll_here(ca, state, swtpm.uri, id=["permanent-identifier:private-serial"])
    assert b"private-serial" not in live_certificate(state).tbs_certificate_bytes


def test_device_that_lost_its_account_key_attests_renews_and_revokes_its_old_kem_certificate(
    ca, swtpm, state
):
    admit(ca, swtpm)
    enroll_attested(ca, state, swtpm.uri, "--key-type", "ml-kem-768")
    old = live_certificate(state)
    shutil.copy(state / "live" / "default" / "cert.pem", state.parent / "old.pem")
    for copy in state.glob("accounts/*/key.*"):
        copy.unlink()
    pkenroll("renew", "--state", state, "--force")
    assert live_certificate(state) != old
    pkenroll("revoke", "--state", state, "--cert", state.parent / "old.pem")
    revoked = [int(each["serial"], 16) for each in ca.certificates() if each["revoked"]]
    assert revoked == [old.serial_number]


def test_commands_of_the_manual_run_as_written(ca, swtpm, softhsm, tmp_path):
    (tmp_path / "ca").symlink_to(ca.folder)
    shutil.copy(swtpm.manufacturer_root, tmp_path / "manufacturer.pem")
    with resource_manager(swtpm) as (bus, tcti), nginx(tmp_path / "nginx", ca.root) as server:
        tls = {"SERVER": f"https://127.0.0.1:{server.port}/", "SERVER_ROOT": server.root, "no_proxy": "*"}
        tpm = bus | {"TPM": f"tpm:{tcti}", "TPM2OPENSSL_TCTI": tcti}
        output = run_page("docs/tpm.md", tmp_path, TOKEN=softhsm.uri(), CA=ca.url, **tpm, **tls)
    assert re.search(r"(CN|serialNumber)=\S*0042", output)
    assert len(ca.certificates()) == 3
    assert re.search(r"permanent-identifier:T-7 +packed", output)
