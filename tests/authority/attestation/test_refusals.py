"""What the running CA refuses, and with which reason. The statements come from an emulated TPM."""

import asyncio
import hashlib
import shutil
from contextlib import closing

import cbor2
import pytest

from agent.core.holder.packed import PackedAttester
from agent.host.attestation import open_attester
from agent.host.transport.https import Https
from authority.admin import attestation_ca
from authority.admin.attestation_ca import certify_key
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from hsm.userfiles.pem import read_certificates
from tests.support.attestation import DEVICE, admit, list_in_inventory
from tests.support.ca_client import Client, Key, b64, unb64

BOARD, MODULE = "permanent-identifier:board-7", "hardware-module:0042/1.3.6.1.4.1.32473.1"
REFUSED = "badAttestationStatement"


@pytest.fixture
def ca(start_ca):
    return start_ca()


def account(ca, invitation=None):
    client = Client(ca.url, ca.root)
    client.register(invitation)
    return client


def new_key(where=None, name="p256"):
    return open_backend(where).generate(algorithm(name))


def attester_of(ca, swtpm, folder):
    with closing(Https(read_certificates(ca.root))) as http:
        return asyncio.run(open_attester(open_backend(swtpm.uri), folder, ca.url, http))


@pytest.fixture
def tpm(ca, swtpm, tmp_path):
    admit(ca, swtpm, DEVICE, MODULE)
    return attester_of(ca, swtpm, tmp_path / "attestation")


@pytest.fixture
def board(ca):
    key = new_key()
    return PackedAttester(key, certify_key(ca.folder, key.spki, [BOARD]))


@pytest.fixture(params=["tpm", "sealed", "packed"])
def device(request):
    """An attester, its identifier, and a key of its own."""
    if request.param == "packed":
        return request.getfixturevalue("board"), BOARD, new_key()
    name = "p256" if request.param == "tpm" else "ed25519"
    return request.getfixturevalue("tpm"), DEVICE, new_key(request.getfixturevalue("swtpm").uri, name)


def attest(order, attester, key, edit=None, key_authorization=None):
    """Answer device-attest-01, and return the challenge. `edit` changes the attestation object."""
    challenge = order.challenge("device-attest-01")
    statement = attester.statement((key_authorization or order.key_authorization(challenge)).encode(), key)
    if edit:
        document = cbor2.loads(statement)
        statement = edit(document) or cbor2.dumps(document)
    return order.client.post(challenge["url"], {"attObj": b64(statement)}).json


def assert_refused(challenge, reason):
    assert challenge["status"] == "invalid"
    assert challenge["error"]["type"].endswith(REFUSED)
    assert reason in challenge["error"]["detail"]


def prove(order, key):
    challenge = order.challenge("pk-01")
    message = b"ACME-pk-01-sig v1:" + unb64(challenge["popNonce"]) + hashlib.sha256(order.raw).digest()
    assert order.prove(challenge, key.sign(message)).json["status"] == "valid"


def test_attested_device_needs_no_invitation_but_both_challenges(ca, device):
    attester, name, key = device
    order = account(ca).order(name, key=key)
    assert attest(order, attester, key)["status"] == "valid"
    assert order.status == "pending"
    prove(order, key)
    assert key.spki in order.certificate()


def test_another_devices_identifier_is_refused(ca, device):
    attester, _, key = device
    certify_key(ca.folder, new_key().spki, ["permanent-identifier:42"])
    order = account(ca).order("permanent-identifier:42", key=key)
    assert_refused(attest(order, attester, key), "another device's")


def test_replayed_statement_is_refused(ca, device):
    attester, name, key = device
    first = account(ca).order(name, key=key)
    earlier = first.key_authorization(first.challenge("device-attest-01"))
    assert attest(first, attester, key)["status"] == "valid"
    prove(first, key)
    first.certificate()
    again = first.client.order(name, key=key)
    assert_refused(attest(again, attester, key, key_authorization=earlier), "another challenge")


def test_gateways_own_key_beside_a_real_attestation_is_refused(ca, device):
    attester, name, key = device
    order = account(ca).order(name, key=Key())
    assert_refused(attest(order, attester, key), "does not vouch for the order's key")


def test_gateways_own_csr_beside_a_real_attestation_is_refused(ca, device):
    attester, name, key = device
    order = account(ca).order(name)
    assert attest(order, attester, key)["status"] == "valid"
    order.finalize(Key().csr()).refused(REFUSED, "does not vouch for the order's key")
    assert ca.certificates() == []


def test_revoked_attestation_certificate_is_refused_even_after_the_challenge(ca, device):
    attester, name, key = device
    early = account(ca).order(name, key=key)
    attest(early, attester, key)
    prove(early, key)
    with ca.open() as opened:
        attestation_ca.revoke(opened.attestation, name)
    early.finalize().refused(REFUSED, "is revoked")
    assert_refused(attest(account(ca).order(name, key=key), attester, key), "is revoked")


def test_ordinary_certificate_is_no_attestation_certificate(ca, board):
    key = new_key()
    order = account(ca).order(BOARD, key=key)
    attest(order, board, key)
    prove(order, key)
    impostor = PackedAttester(key, [order.certificate()])
    assert_refused(attest(account(ca).order(BOARD, key=key), impostor, key), "not from this CA's attestation")


def test_another_cas_attestation_certificate_is_refused(ca, board, start_ca):
    key = new_key()
    stranger = PackedAttester(key, certify_key(start_ca().folder, key.spki, [BOARD]))
    assert_refused(attest(account(ca).order(BOARD, key=key), stranger, key), "not from this CA's attestation")


@pytest.mark.parametrize("name", [DEVICE, BOARD], ids=["inventory line", "attestation certificate"])
def test_invitation_cannot_stand_in_for_attestation(ca, swtpm, board, name):
    list_in_inventory(ca, swtpm)
    client = account(ca, ca.invite("permanent-identifier:*"))
    assert client.enroll("permanent-identifier:unlisted")
    order = client.order(name, key=Key())
    order.prove_all()
    assert {each["type"] for each in order.authorization()["challenges"]} == {"pk-01", "device-attest-01"}
    order.finalize().refused("orderNotReady")


def test_key_that_is_not_fixed_to_the_tpm_is_refused(ca, swtpm, tpm):
    attributes = "sensitivedataorigin|userwithauth|sign|noda"
    swtpm.tool("createprimary", "-G", "ecc256:null:null", "-a", attributes, "-c", "loose.ctx")
    swtpm.tool("evictcontrol", "-c", "loose.ctx", "0x81000020")
    key = open_backend(f"{swtpm.uri}?handle=0x81000020").existing()
    challenge = attest(account(ca).order(DEVICE, key=key), tpm, key)
    assert_refused(challenge, "not fixed to the TPM: it lacks fixedTPM, fixedParent")


def test_restricted_key_is_not_certified(ca, swtpm, tpm, monkeypatch):
    monkeypatch.setattr("hsm.tpm.keys._describe", lambda public: (algorithm("rsa2048"), public.to_der()))
    key = open_backend(swtpm.uri).open(tpm.key.record)
    assert_refused(attest(account(ca).order(DEVICE, key=key), tpm, key), "is restricted")


def test_hardware_module_is_named_only_for_a_key_that_the_tpm_certified(ca, swtpm, tpm):
    inside, sealed = new_key(swtpm.uri), new_key(swtpm.uri, "ed25519")
    order = account(ca).order(MODULE, key=inside)
    attest(order, tpm, inside)
    prove(order, inside)
    assert bytes.fromhex("06082b06010505070804") in order.certificate()
    assert_refused(attest(account(ca).order(MODULE, key=sealed), tpm, sealed), "hardware-module")


def change(**members):
    return lambda document: document["attStmt"].update(members)


def test_bare_tpm_signature_is_accepted_too(ca, swtpm, tpm):
    key = new_key(swtpm.uri)

    def unwrap(document):
        document["attStmt"]["sig"] = document["attStmt"]["sig"][6:]

    assert attest(account(ca).order(DEVICE, key=key), tpm, key, unwrap)["status"] == "valid"


def test_alg_of_the_certified_key_is_accepted_as_smallsteps_client_sends_it(ca, swtpm, tpm):
    key, client = new_key(swtpm.uri), account(ca)
    forged = attest(client.order(DEVICE, key=key), tpm, key, change(alg=-7, sig=bytes(256)))
    assert_refused(forged, "not the attestation key's signature")
    assert attest(client.order(DEVICE, key=key), tpm, key, change(alg=-7))["status"] == "valid"


def test_damaged_statement_is_refused_with_the_reason(ca, swtpm, tpm):
    key, other, client = new_key(swtpm.uri), new_key(swtpm.uri), account(ca)
    for edit, reason in [
        (change(pubArea=other.record.public[2:]), "about another key than pubArea"),
        (change(pubArea=b"\0"), "pubArea is wrong: it is cut short"),
        (change(sig=bytes(256)), "not the attestation key's signature"),
        (change(certInfo="text"), "no byte string certInfo"),
        (change(ver="1.2"), "ver is not"),
        (change(alg=-8), "alg does not match"),
        (change(x5c=[]), "no attestation certificate"),
        (change(x5c=[b"\x30\0"]), "not from this CA's"),
        (lambda document: document.update(fmt="packed"), "cannot use a tpm attestation certificate"),
        (lambda document: document.update(fmt=["apple"]), "neither tpm nor packed"),
        (lambda document: cbor2.dumps(document) + b"\0", "not one CBOR map"),
        (lambda _: b"\x81" * 5000, "not valid CBOR"),
        (lambda _: b"\xc2\x41\x01", "not valid CBOR"),
        (lambda _: b"\x9b" + b"\x7f" * 8, "not valid CBOR"),
        (lambda _: b"\xa2\x61a\0\x61a\0", "not valid CBOR"),
        (lambda _: bytes(17000), "more than 16384 bytes"),
    ]:
        assert_refused(attest(client.order(DEVICE, key=key), tpm, key, edit), reason)


def test_packed_statement_without_a_key_binding_is_refused(ca, board):
    key = new_key()

    def strip(document):
        del document["attStmt"]["keyBinding"]

    assert_refused(attest(account(ca).order(BOARD, key=key), board, key, strip), "does not vouch")


def test_certificate_newer_than_a_restored_database_still_attests_and_can_be_revoked(ca, tmp_path):
    certify_key(ca.folder, new_key().spki, ["permanent-identifier:older"])
    shutil.copytree(ca.folder, tmp_path / "lost")
    key = new_key()
    board = PackedAttester(key, certify_key(tmp_path / "lost", key.spki, [BOARD]))
    assert attest(account(ca).order(BOARD, key=key), board, key)["status"] == "valid"
    with ca.open() as opened:
        assert len(attestation_ca.revoke(opened.attestation, BOARD)) == 1
    assert_refused(attest(account(ca).order(BOARD, key=key), board, key), "is revoked")
