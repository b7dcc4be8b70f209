"""Importing a factory key on a Linux device, and attesting with it. No CA is needed."""

import fcntl
import json
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import cbor2
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from agent.core.errors import EnrollError
from agent.host.attestation import load_attester
from agent.host.attestation.identity import Identity
from agent.host.state import directory
from hsm import HsmError, der
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles.pem import blocks, read_certificates, to_pem
from tests.support.attestation import command_here
from tests.support.ca_client import Key
from tests.support.factory import COSE, Certified
from tests.support.tokens import PIN, softhsm
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "softhsm", "swtpm", "tpm_factory"]

SOFTWARE = open_backend(None)
KEY_AUTHORIZATION = b"token.thumbprint"
ROOT = Certified("CN=Maker")
ISSUER = ROOT.issuer("CN=Line 1")
DEVICE = ISSUER.device("PLANT-1")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def key_file(device):
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    Path("key.pem").write_bytes(device.key.secret.private_bytes(*form))
    return "key.pem"


def imported(key, *chain, status=0):
    Path("chain.pem").write_bytes(b"".join(to_pem("CERTIFICATE", each) for each in chain))
    options = ["--state", "state", "--key", key, "--chain", "chain.pem"]
    return command_here("attestation", "import", *options, status=status).stderr


def refusal(key, *chain, status=2):
    said = imported(key, *chain, status=status)
    assert not Path("state/attestation").exists()
    return said


def statement(folder=Path("state/attestation")):
    key = SOFTWARE.generate(algorithm("p256"))
    return cbor2.loads(load_attester(SOFTWARE, folder).statement(KEY_AUTHORIZATION, key))["attStmt"]


def assert_signed_by_its_leaf(members):
    public = x509.load_der_x509_certificate(members["x5c"][0]).public_key()
    public.verify(members["sig"], KEY_AUTHORIZATION, ec.ECDSA(hashes.SHA256()))


def certificate_for(spki):
    """Only its outline is sound, which is all that the device reads."""
    signed, *rest = der.children(DEVICE.der)
    fields = [spki if field == DEVICE.key.spki else field for field in der.children(signed)]
    return der.sequence(der.sequence(*fields), *rest)


def test_only_the_keys_certificate_and_its_issuers_are_sent_and_the_key_file_may_go():
    others = ISSUER.device("PLANT-2").der, ROOT.issuer("CN=Other").der
    imported(key_file(DEVICE), ROOT.der, *others, ISSUER.der, DEVICE.der, DEVICE.der)
    Path("key.pem").unlink()
    assert statement()["x5c"] == [DEVICE.der, ISSUER.der]
    assert_signed_by_its_leaf(statement())
    assert load_attester(SOFTWARE, Path("state/attestation")).identifiers() == []
    assert {file.stat().st_mode & 0o777 for file in Path("state/attestation").iterdir()} == {0o600}


@pytest.mark.parametrize("kind", COSE)
def test_a_statement_names_the_algorithm_of_the_factory_key(kind):
    device = ISSUER.device("PLANT-1", key=Key(kind))
    imported(key_file(device), device.der)
    assert statement()["alg"] == COSE[kind]


def test_the_chain_must_have_one_certificate_for_the_key():
    assert "0 certificates for this key" in refusal(key_file(DEVICE), ISSUER.device("PLANT-1").der)
    renamed = ISSUER.device("PLANT-2", key=DEVICE.key)
    assert "2 certificates for this key" in refusal("key.pem", DEVICE.der, renamed.der)


def test_a_chain_that_the_ca_would_not_read_is_refused():
    issuer = ROOT
    for number in range(6):
        issuer = issuer.issuer(f"CN={'x' * (number + 1)}")
    deep = issuer.device("PLANT-1")
    filler = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), bytes(12 << 10))
    for device in (deep, ISSUER.device("PLANT-1", (filler, False))):
        assert "more than 6 certificates or 12288 bytes" in refusal(key_file(device), *device.chain)
    signed, *rest = der.children(DEVICE.der)
    cut_short = der.sequence(der.sequence(*der.children(signed)[:4]), *rest)
    assert "damaged certificate" in refusal("key.pem", cut_short)


@pytest.mark.parametrize("kind", ["ml-kem-768", "ml-dsa-44"])
def test_a_key_that_cannot_sign_a_statement_is_refused(kind):
    key = SOFTWARE.generate(algorithm(kind))
    Path("key.pem").write_bytes(SOFTWARE.record(key))
    assert "ECDSA, RSA or Ed25519" in refusal("key.pem", certificate_for(key.spki))


def test_a_refused_import_leaves_the_earlier_key_and_a_good_one_removes_it():
    other = ISSUER.device("PLANT-2")
    imported(key_file(DEVICE), DEVICE.der)
    imported("key.pem", DEVICE.der)
    imported(key_file(other), DEVICE.der, status=2)
    assert_signed_by_its_leaf(statement())
    imported("key.pem", other.der)
    assert [file.read_bytes() for file in Path("state/attestation").glob("*.key.pem")] == [
        Path("key.pem").read_bytes()
    ]


@pytest.mark.parametrize(
    ("pattern", "change"),
    [
        ("*.key.pem", lambda text: text[:100]),
        ("*.key.pem", lambda text: Path(key_file(ISSUER)).read_text()),
        ("factory.json", lambda text: text[:100]),
        ("factory.json", lambda text: json.dumps(json.loads(text) | {"place": None})),
        ("factory.json", lambda text: json.dumps(json.loads(text) | {"x5c": []})),
    ],
)
def test_damage_is_named_and_importing_again_mends_it(pattern, change):
    imported(key_file(DEVICE), DEVICE.der)
    (file,) = Path("state/attestation").glob(pattern)
    file.write_text(change(file.read_text()))
    with pytest.raises(EnrollError, match=r"(?s)is damaged.*attestation import"):
        statement()
    imported(key_file(DEVICE), DEVICE.der)
    assert_signed_by_its_leaf(statement())


def test_what_a_later_release_imported_is_neither_used_nor_replaced():
    imported(key_file(DEVICE), DEVICE.der)
    file = Path("state/attestation/factory.json")
    file.write_text(later := json.dumps(json.loads(file.read_text()) | {"version": 2}))
    with pytest.raises(EnrollError, match="later release"):
        statement()
    assert "later release" in imported("key.pem", DEVICE.der, status=2)
    assert file.read_text() == later


def test_our_own_attestation_certificate_is_used_first_and_bars_an_import():
    serial = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.3"), b"\x30\x06\x0c\x040042")
    ours = ISSUER.device("0042", (x509.SubjectAlternativeName([serial]), False))
    imported(key_file(DEVICE), DEVICE.der)
    record = Path(key_file(ours)).read_bytes()
    Identity("key.pem", record, [ours.der]).write(Path("state/attestation/identity.json"))
    assert statement()["x5c"] == [ours.der]
    assert "used before any other" in imported(key_file(DEVICE), DEVICE.der, status=2)


def test_an_import_waits_for_the_state_directorys_lock(monkeypatch):
    monkeypatch.setattr(directory, "LOCK_PATIENCE", 0)
    Path("state").mkdir()
    with Path("state/lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another pkenroll process" in refusal(key_file(DEVICE), DEVICE.der, status=75)


def test_a_key_in_a_token_must_be_a_lasting_one_and_its_pin_is_never_stored(softhsm):
    with closing(open_backend(softhsm.uri("object=idevid"), Path("state"))) as token:
        lasting, for_an_order = token.generate_lasting(algorithm("p256")), token.generate(algorithm("p256"))
    chain = [certificate_for(key.spki) for key in (lasting, for_an_order)]
    assert "names no key that exists" in refusal(softhsm.uri(), *chain)
    assert "made for one order" in refusal(softhsm.uri(str(for_an_order.name.only("id"))[7:]), *chain)
    said = refusal(softhsm.uri("object=idevid", pin=f"pin-value={PIN}"), *chain)
    assert ("never stored" in said, PIN in said) == (True, False)
    imported(softhsm.uri("object=idevid"), *chain)
    assert_signed_by_its_leaf(statement())


def persistent(swtpm, handle, kind, uses, *options):
    """The URI of a new key at this handle, and a certificate for it."""
    attributes = f"fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|{uses}"
    swtpm.tool("createprimary", "-G", kind, "-a", attributes, *options, "-c", "key.ctx")
    swtpm.tool("evictcontrol", "-c", "key.ctx", handle)
    swtpm.tool("readpublic", "-c", handle, "-f", "der", "-o", "key.der")
    return f"{swtpm.uri}?handle={handle}", certificate_for((swtpm.folder / "key.der").read_bytes())


def test_a_tpm_key_that_would_fail_in_an_order_is_refused_at_once(swtpm):
    for key in (
        persistent(swtpm, "0x81020001", "ecc256:ecdsa-sha256:null", "sign|restricted"),
        persistent(swtpm, "0x81020002", "ecc256", "decrypt"),
    ):
        assert "not an unrestricted signing key" in refusal(*key)
    uri, certificate = persistent(swtpm, "0x81020000", "ecc256:ecdsa-sha256:null", "sign", "-p", "pw")
    assert "password" in refusal(uri, certificate)
    Path("password").write_text("pw")
    imported(f"{uri}&password-file=password", certificate)
    assert_signed_by_its_leaf(statement())


def test_a_tpm_key_file_that_cannot_be_loaded_is_refused_with_the_reason(swtpm, make_swtpm):
    with closing(open_backend(swtpm.uri)) as tpm:
        key = tpm.generate(algorithm("p256"))
    file, certificate = Path("key.tss.pem"), certificate_for(key.spki)
    kind, empty_auth, *rest = der.children(blocks(key.record.pem())[0][1])
    importable, policy = der.oid("2.23.133.10.1.4"), der.element(0xA1, der.sequence())
    for content, reason in (
        (replace(key.record, parent=0x4000000B).pem(), "tpm:?handle="),
        (der.sequence(importable, empty_auth, *rest), "needs importing"),
        (der.sequence(kind, empty_auth, policy, *rest), "has a policy"),
    ):
        file.write_bytes(content)
        assert reason in refusal(f"{swtpm.uri}?key-file={file}", certificate)
    file.write_bytes(key.record.pem())
    with (
        closing(open_backend(f"{make_swtpm(1).uri}?key-file={file}")) as other,
        pytest.raises(HsmError, match="another TPM"),
    ):
        other.existing()
    imported(f"{swtpm.uri}?key-file={file}", certificate)
    assert_signed_by_its_leaf(statement())


def test_the_stored_sample_of_an_imported_key_still_attests():
    sample = Path(__file__).with_name("factory-sample-v1")
    members = statement(Path(shutil.copytree(sample / "attestation", "state/attestation")))
    assert members["x5c"] == read_certificates(sample / "chain.pem")
    assert_signed_by_its_leaf(members)
