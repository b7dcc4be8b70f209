"""The agent and the CA with their keys in real tokens."""

import json
import subprocess
from collections import Counter
from pathlib import Path

import pytest
from cryptography import x509
from pkcs11 import Attribute, Mechanism, ObjectClass, TokenFlag, exceptions

from agent.host import open_live_key
from authority.admin.roots import rotate
from authority.errors import UsageError
from hsm.pkcs11 import keys
from hsm.pkcs11.connection import Connection
from hsm.pkcs11.uri import parse
from tests.support import ROOT, pkenroll, program
from tests.support.agent import Agent
from tests.support.ca import start_ca  # noqa: F401
from tests.support.manual import run_page
from tests.support.servers import nginx
from tests.support.tokens import PIN, add_rsa_key_without_pss, nss, softhsm, tpm2_pkcs11  # noqa: F401
from tests.support.tpm import make_swtpm, swtpm, tpm_factory  # noqa: F401

# ruff: noqa: F811

NAME = "dns:pump-7.plant.example"


class Device:
    def __init__(self, ca, folder):
        self.ca, self.state, self.invitation = ca, folder / "state", folder / "invitation.json"
        invitation = ca.invite("dns:*.plant.example")
        self.invitation.write_text(json.dumps({"kid": invitation.kid, "key": invitation.key}))

    def run(self, *arguments, status=0):
        return pkenroll(*arguments, "--state", self.state, status=status)

    def enroll(self, *options, status=0):
        told = ("--ca", self.ca.url, "--trust", self.ca.root, "--eab-key-file", self.invitation)
        return self.run("enroll", *told, "--id", NAME, *options, status=status)

    def renew_here(self):
        """In this process, which is quicker, and lets a test watch."""
        Agent(self.state, self.ca).renew(force=True)

    def chain(self, name="default"):
        return x509.load_pem_x509_certificates((self.state / "live" / name / "fullchain.pem").read_bytes())

    def key_id(self):
        return parse((self.state / "live/default/key.uri").read_text()).id


@pytest.fixture
def device(start_ca, tmp_path):
    return Device(start_ca(), tmp_path)


def private_ids(token):
    return {key_id for kind, _, key_id in token.objects() if kind == "PRIVATE_KEY"}


def assert_holds_no_secret(folder):
    for file in filter(Path.is_file, folder.rglob("*")):
        assert PIN.encode() not in file.read_bytes(), file
        assert b"PRIVATE KEY" not in file.read_bytes(), file


def test_an_ml_kem_key_made_in_nss_enrolls_and_renews_and_its_value_cannot_be_read(nss, device):
    device.enroll("--key-type", "ml-kem-768", "--key", nss.uri(), "--account-key", nss.uri())
    first = device.chain()[0]
    device.run("renew", "--force")
    certified = device.chain()[0].public_key()
    assert certified != first.public_key()
    assert "in the token" in device.run("status").stdout
    assert_holds_no_secret(device.state)

    with nss.session() as session:
        public = session.get_key(ObjectClass.PUBLIC_KEY, id=device.key_id())
        private = session.get_key(ObjectClass.PRIVATE_KEY, id=device.key_id())
        assert public[Attribute.VALUE] == certified.public_bytes_raw()
        for secret in (Attribute.VALUE, Attribute.SEED):
            with pytest.raises(exceptions.AttributeSensitive):
                private[secret]
        # NSS reports this flag, but does not enforce it against wrapping; the manual says so.
        assert private[Attribute.NEVER_EXTRACTABLE]

    secret, ciphertext = certified.encapsulate()
    with open_live_key(device.state) as key:
        assert key.decapsulate(ciphertext) == secret


def test_the_shared_secret_of_a_proof_cannot_be_read_and_does_not_linger(nss, device, monkeypatch):
    device.enroll("--key-type", "ml-kem-768", "--key", nss.uri())
    seen, temporary = [], keys._temporary

    def try_to_read(secret):
        with pytest.raises(exceptions.AttributeSensitive):
            secret[Attribute.VALUE]
        assert not secret[Attribute.EXTRACTABLE]
        seen.append(len(list(secret.session.get_objects({Attribute.CLASS: ObjectClass.SECRET_KEY}))))
        return temporary(secret)

    monkeypatch.setattr(keys, "_temporary", try_to_read)
    device.renew_here()
    # Each time, the shared secret and then the MAC key beside it, with none left from the time before.
    assert seen
    assert seen == [1, 2] * (len(seen) // 2)


def test_200_renewals_leave_the_live_key_and_the_previous_one(nss, device):
    device.enroll("--key-type", "ml-kem-768", "--key", nss.uri("object=kem"), "--account-key", nss.uri())
    ids = [device.key_id()]
    for _ in range(200):
        device.renew_here()
        ids.append(device.key_id())
    assert len(set(ids)) == 201
    objects = nss.objects()
    assert Counter(label for _, label, _ in objects) == {"kem": 4, "pkenroll": 2}
    assert {key_id for _, label, key_id in objects if label == "kem"} == set(ids[-2:])
    assert len(list((device.state / "pkcs11").rglob("*"))) < 6


def test_refused_orders_leave_nothing_in_the_token(softhsm, device):
    device.enroll("--key", softhsm.uri())
    before = softhsm.objects()
    for _ in range(2):
        device.enroll("--name", "other", "--id", "dns:elsewhere.example", "--key", softhsm.uri(), status=1)
    assert softhsm.objects() == before


def test_a_wrong_pin_is_sent_once_however_often_the_agent_runs(softhsm, device):
    def failed_login_is_on_record():
        """Reads SoftHSM's own flag, and clears it by logging in."""
        with softhsm.session() as session:
            return bool(session.token.flags & TokenFlag.USER_PIN_COUNT_LOW)

    device.enroll("--key", softhsm.uri(), "--account-key", softhsm.uri())
    softhsm.pin_file.write_text("wrong-pin")
    assert "rejected the PIN" in device.run("renew", "--force", status=2).stderr
    assert failed_login_is_on_record()
    for command in (["renew", "--force"], ["keys", "list", softhsm.uri()]):
        assert "not sent again" in device.run(*command, status=2).stderr
    assert not failed_login_is_on_record()
    softhsm.pin_file.write_text(PIN)
    device.run("renew", "--force")


def test_a_pin_value_is_refused_by_every_command_that_would_store_it(softhsm, device, tmp_path):
    uri = softhsm.uri(pin=f"pin-value={PIN}")
    refusals = [device.enroll(option, uri, status=2) for option in ("--key", "--account-key")]
    refusals.append(
        pkenroll("ca", "init", "--dir", tmp_path / "ca", "--host", "127.0.0.1", "--key", uri, status=2)
    )
    for refusal in refusals:
        assert "pin-source" in refusal.stderr
        assert PIN not in refusal.stderr + refusal.stdout
    assert_holds_no_secret(tmp_path)
    assert softhsm.objects() == []


def test_a_token_without_ml_kem_says_what_it_has(softhsm, device):
    refusal = device.enroll("--key-type", "ml-kem-768", "--key", softhsm.uri(), status=2)
    assert "cannot make ml-kem-768 keys.\nIt has: ed25519, p256, p384" in refusal.stderr
    assert not (device.state / "live").exists()


def test_the_issuing_key_and_the_account_key_share_a_token_with_the_certificates(softhsm, start_ca, tmp_path):
    device = Device(start_ca(key=softhsm.uri("object=issuing")), tmp_path)
    device.enroll("--key", softhsm.uri(), "--account-key", softhsm.uri("object=account"), "--proof", "csr")
    for _ in range(3):
        device.renew_here()
    device.run("account", "rollover")
    device.ca.restart()
    device.renew_here()
    leaf, issuer = device.chain()[:2]
    leaf.verify_directly_issued_by(issuer)
    with softhsm.session() as session:
        point = session.get_key(ObjectClass.PUBLIC_KEY, label="issuing")[Attribute.EC_POINT]
    assert int.from_bytes(point[-64:-32]) == issuer.public_key().public_numbers().x
    device.run("revoke")
    assert Counter(label for _, label, _ in softhsm.objects()) == {"issuing": 2, "account": 2, "pkenroll": 4}
    with device.ca.open() as opened, pytest.raises(UsageError, match="is in hardware"):
        rotate(opened, None, None, None)


def test_the_attestation_key_outlives_the_keys_that_it_vouches_for(nss, device):
    serial = "permanent-identifier:0042"
    device.run("attestation", "certify", "--key", nss.uri(), "--id", serial, "--ca-dir", device.ca.folder)
    [attestation_key] = private_ids(nss)
    told = ("--ca", device.ca.url, "--trust", device.ca.root, "--id", serial, "--attest")
    device.run("enroll", *told, "--key-type", "ml-kem-768", "--key", nss.uri())
    ids = []
    for _ in range(3):
        device.renew_here()
        ids.append(device.key_id())
    assert private_ids(nss) == {attestation_key, *ids[-2:]}


@pytest.mark.parametrize("key_type", ["p256", "rsa2048"])
def test_keys_are_made_renewed_and_cleared_away_in_tpm2_pkcs11(tpm2_pkcs11, device, key_type):
    def listed():
        found = json.loads(device.run("keys", "list", tpm2_pkcs11.uri(), "--json").stdout)["keys"]
        assert all(key["managed"] and not key["extractable"] for key in found)
        return {parse(key["uri"]).id for key in found}

    assert device.enroll("--key-type", key_type, "--key", tpm2_pkcs11.uri()).stderr.count("ERROR") == 0
    ids = []
    for _ in range(2):
        device.run("renew", "--force")
        ids.append(device.key_id())
    assert listed() == set(ids)
    assert len(set(ids)) == 2
    device.run("remove", "--name", "default", "--yes")
    assert listed() == set()


def test_an_rsa_key_without_pss_goes_on_to_a_csr(softhsm, device, monkeypatch):
    add_rsa_key_without_pss(softhsm, "old")
    assert "CSR" in device.enroll("--name", "kept", "--key", softhsm.uri("object=old")).stderr
    refusal = device.enroll(
        "--name", "forced", "--proof", "pk-01", "--key", softhsm.uri("object=old"), status=1
    )
    assert "Use --proof csr" in refusal.stderr

    device.enroll("--key-type", "rsa2048", "--key", softhsm.uri())
    first, listed = device.key_id(), Connection.mechanisms
    without = {Mechanism.RSA_PKCS_PSS, Mechanism.SHA256_RSA_PKCS_PSS}
    monkeypatch.setattr(Connection, "mechanisms", lambda *given: listed(*given) - without)
    device.renew_here()
    assert private_ids(softhsm) == {b"", first, device.key_id()}
    assert first != device.key_id()


def test_the_commands_of_the_manual_run_as_written(nss, device, tmp_path):
    token = {"MODULE": nss.module, "PIN_FILE": nss.pin_file}
    ca = {"CA": device.ca.url, "ROOT": device.ca.root, "INVITATION": device.invitation}
    nss.pin_file.write_text(PIN)
    with nginx(tmp_path / "nginx", device.ca.root) as server:
        tls = {"SERVER": f"https://127.0.0.1:{server.port}/", "SERVER_ROOT": server.root, "no_proxy": "*"}
        output = run_page("docs/linux.md", tmp_path, STATE=device.state, **token, **ca, **tls)
    assert "CN=pump-7.plant.example" in output
    before = device.chain("tls")[0]
    device.run("renew", "--force", "--name", "tls")
    after = device.chain("tls")[0]
    assert (after.public_key(), after != before) == (before.public_key(), True)
    assert len(private_ids(nss)) == 4


@pytest.mark.parametrize("unit", ["pkenroll.service", "pkenroll-ca.service"])
def test_systemd_takes_the_drop_in_for_tokens(tmp_path, unit):
    text = (ROOT / "packaging" / unit).read_text()
    (tmp_path / unit).write_text(text.replace("ExecStart=pkenroll", f"ExecStart={program('pkenroll')}"))
    (tmp_path / f"{unit}.d").mkdir()
    (tmp_path / f"{unit}.d/token.conf").write_text((ROOT / "packaging/pkenroll-token.conf").read_text())
    command = [program("systemd-analyze"), "security", "--offline=true", "--json=short", tmp_path / unit]
    report = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "token.conf" not in report.stderr
    assert all(f"char-{kind}" in report.stdout for kind in ("i2c", "spi", "usb_device", "hidraw", "tee"))
