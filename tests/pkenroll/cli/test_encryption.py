"""`encrypt` and `decrypt` with a real CA, and keys in a file, in NSS and in swtpm."""

import base64
import json
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import hashes, hpke
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from kyber_py.ml_kem import ML_KEM_512

import pkenroll as library
from agent.host.encryption import decrypt
from hsm import DecryptionError, HsmError
from hsm.pkcs11 import keys as token_keys
from hsm.userfiles.pem import blocks
from tests.support import pkenroll, program
from tests.support.agent import invited
from tests.support.ca import Ca
from tests.support.manual import code_blocks, run_page
from tests.support.tokens import nss  # noqa: F401
from tests.support.tpm import make_swtpm, swtpm, tpm_factory  # noqa: F401

# ruff: noqa: F811

SECRET = b"\0\xffcorrect horse\r\n"


@pytest.fixture(scope="module")
def ca(tmp_path_factory):
    with Ca(tmp_path_factory.mktemp("ca")) as started:
        yield started


@pytest.fixture
def enroll(ca, tmp_path):
    def enrolled(key_type="ml-kem-768", **options):
        name = f"{len(ca.certificates())}.plant.example"
        device = invited(tmp_path / name, ca, name, key_type=key_type, **options)
        device.enroll()
        device.id, device.chain = f"dns:{name}", device.store.link / "fullchain.pem"
        return device

    return enrolled


def piped(*arguments, given, status=0):
    result = subprocess.run([program("pkenroll"), *map(str, arguments)], input=given, capture_output=True)
    assert (result.returncode, b"Traceback" in result.stderr) == (status, False), result.stderr
    return result


@pytest.mark.parametrize("level", [768, 1024])
def test_our_messages_open_in_cryptographys_hpke_and_its_messages_here(ca, enroll, level):
    device = enroll(f"ml-kem-{level}")
    private = load_pem_private_key((device.store.link / "key.pem").read_bytes(), None)
    suite = hpke.Suite(getattr(hpke.KEM, f"MLKEM{level}"), hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)
    for plaintext in (b"", SECRET, bytes(64), bytes(100_000)):
        ours = library.encrypt(device.chain, plaintext, trust=ca.root, identifier=device.id, info=b"wifi")
        assert suite.decrypt(ours, private, info=b"wifi") == plaintext
        theirs = suite.encrypt(plaintext, private.public_key(), info=b"wifi")
        assert decrypt(device.store, theirs, b"wifi") == plaintext


def test_an_ml_kem_512_message_opens_with_kyber_py_and_rfc_9180s_key_schedule(ca, enroll):
    def extract(salt, label):
        return HKDF.extract(hashes.SHA256(), salt, prefix + label)

    def expand(label, size):
        return HKDFExpand(hashes.SHA256(), size, size.to_bytes(2) + prefix + label + context).derive(secret)

    device = enroll("ml-kem-512")
    message = library.encrypt(device.chain.read_text(), SECRET, trust=[ca.root.read_bytes()])
    seed = blocks((device.store.link / "key.pem").read_bytes())[0][1][-64:]
    prefix = b"HPKE-v1HPKE" + bytes.fromhex("004000010003")
    secret = extract(ML_KEM_512.decaps(ML_KEM_512.key_derive(seed)[1], message[:768]), b"secret")
    context = b"\0" + extract(None, b"psk_id_hash") + extract(None, b"info_hash")
    assert (
        ChaCha20Poly1305(expand(b"key", 32)).decrypt(expand(b"base_nonce", 12), message[768:], None) == SECRET
    )
    assert decrypt(device.store, message) == SECRET


@pytest.mark.parametrize("place", ["file", "nss", "swtpm"])
def test_a_message_outlives_one_renewal_and_not_two(request, ca, enroll, place):
    where = None if place == "file" else request.getfixturevalue(place).uri
    device = enroll(key=where() if callable(where) else where)
    message = library.encrypt(device.chain, SECRET, trust=ca.root)
    with library.open_live_key(device.state.root) as key:
        assert key.decrypt(message) == SECRET
    device.renew(force=True)
    assert piped("decrypt", "--state", device.state.root, given=message).stdout == SECRET
    device.renew(force=True)
    with pytest.raises(DecryptionError, match="until the second renewal"):
        decrypt(device.store, message)


def test_a_message_outlives_a_change_of_key_type(ca, enroll):
    for new_type in ("ml-kem-1024", "p256"):
        device = enroll()
        message = library.encrypt(device.chain, SECRET, trust=ca.root)
        device.enroll(key_type=new_type)
        assert decrypt(device.store, message) == SECRET


def test_a_token_keeps_the_shared_secret_and_its_trouble_is_not_blamed_on_the_message(
    ca,
    enroll,
    nss,
    monkeypatch,
):
    device = enroll(key=nss.uri())
    message = library.encrypt(device.chain, SECRET, trust=ca.root)
    device.enroll(key=None)
    monkeypatch.setattr(token_keys, "_READABLE", None)
    assert decrypt(device.store, message) == SECRET
    nss.pin_file.unlink()
    with pytest.raises(HsmError, match="cannot read"):
        decrypt(device.store, message)


def test_the_commands_use_files_streams_and_json_and_write_nothing_for_a_bad_message(ca, enroll, tmp_path):
    device, out = enroll(), tmp_path / "secret"
    to = ("encrypt", "--to", device.chain, "--trust", ca.root, "--info", "wifi")
    sent = piped(*to, "--id", device.id, given=SECRET)
    assert sent.stderr.decode().startswith(f"encrypting to {device.id} (ml-kem-768")
    assert len(sent.stdout) == 1088 + len(SECRET) + 16
    opening = ("decrypt", "--state", device.state.root, "--out", out)
    for message, info in ((sent.stdout, "other"), (sent.stdout[:-1] + b"??", "wifi"), (b"", "wifi")):
        assert piped(*opening, "--info", info, given=message, status=1).stdout == b""
        assert not out.exists()

    large = piped(*to, "--json", given=bytes(16385))
    assert (b"without --id" in large.stderr, b"a board opens no secret" in large.stderr) == (True, True)
    piped(*opening, "--info", "wifi", given=base64.b64decode(json.loads(large.stdout)["message"]))
    assert (out.read_bytes(), out.stat().st_mode & 0o777) == (bytes(16385), 0o600)


def test_encrypt_refuses_each_wrong_chain_with_the_reason(ca, enroll, tmp_path):
    def refusal(device, *more, trust=ca.root):
        result = pkenroll("encrypt", "--to", device.chain, "--trust", trust, *more, status=1)
        assert result.stdout == ""
        return result.stderr

    device, signer, crl = enroll(), enroll("p256"), tmp_path / "crl.pem"
    assert "does not lead to a trusted root" in refusal(device, trust=Ca(tmp_path / "other").root)
    assert f"of {device.id}, not of {signer.id}" in refusal(device, "--id", signer.id)
    assert "is for a p256 signing key" in refusal(signer)
    assert "cannot decrypt" in pkenroll("decrypt", "--state", signer.state.root, status=2).stderr
    pkenroll("ca", "revoke", "--dir", ca.folder, "--id", device.id, "--reason", "keyCompromise")
    crl.write_text(pkenroll("ca", "crl", "--dir", ca.folder).stdout)
    assert "(keyCompromise)" in refusal(device, "--crl", crl)


def test_the_guides_commands_and_example_run_as_written(ca, tmp_path):
    invited(tmp_path / "device", ca, "pump-7.plant.example").enroll(key_type="ml-kem-768")
    (tmp_path / "ca").symlink_to(ca.folder)
    assert run_page("docs/secrets.md", tmp_path).endswith("correct horse")
    example = next(block for block in code_blocks("docs/secrets.md", "python") if "pkenroll.encrypt" in block)
    result = subprocess.run([sys.executable, "-c", example], cwd=tmp_path, capture_output=True, check=True)
    assert result.stdout == b"b'correct horse'\n"
