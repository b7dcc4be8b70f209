import json
import re

import pytest

from tests.support import pkenroll
from tests.support.tokens import PIN, nss, softhsm  # noqa: F401
from tests.support.tpm import make_swtpm, swtpm, tpm_factory  # noqa: F401


@pytest.fixture(autouse=True)
def _state(tmp_path, monkeypatch):
    monkeypatch.setenv("PKENROLL_STATE", str(tmp_path))


def keys(*arguments, status=0):
    return json.loads(pkenroll("keys", *arguments, "--json", status=status).stdout)


def test_probe_lists_each_token_and_the_parameter_sets_it_really_has_without_a_pin(nss):  # noqa: F811
    devices = keys("probe", f"pkcs11:?module-path={nss.module}")["devices"]
    [device] = [device for device in devices if device["about"]["uri"].endswith("token=device")]
    assert len(devices) == 2
    assert device["about"]["shared_secret_stays_inside"] is True
    assert [name for name in device["key_types"] if name.startswith("ml-")] == ["ml-kem-1024", "ml-kem-768"]
    assert nss.objects() == []


def test_probe_prints_a_line_of_key_types(softhsm):  # noqa: F811
    shown = pkenroll("keys", "probe", softhsm.uri(pin=f"pin-value={PIN}")).stdout
    assert "keys in the token  ed25519, p256, p384, p521, rsa2048, rsa3072, rsa4096\n" in shown
    assert PIN not in shown


def test_probe_tells_keys_in_a_tpm_from_sealed_ones(swtpm):  # noqa: F811
    shown = pkenroll("keys", "probe", swtpm.uri).stdout
    assert re.search(r"^keys in the TPM +p256, p384", shown, re.MULTILINE)
    assert re.search(r"^keys sealed to the TPM .*ml-kem-768", shown, re.MULTILINE)


def test_a_key_is_made_listed_and_deleted(softhsm):  # noqa: F811
    uri = softhsm.uri("object=tls")
    made = keys("generate", uri, "--key-type", "Ed25519")
    assert "already has" in keys("generate", uri, status=2)["error"]
    assert keys("list", softhsm.uri())["keys"] == [{**made, "extractable": False, "managed": False}]
    assert made["uri"] in pkenroll("keys", "list", uri).stdout
    assert "--yes" in keys("delete", uri, status=2)["error"]
    assert "names no key" in keys("delete", softhsm.uri(), "--yes", status=2)["error"]
    assert len(softhsm.objects()) == 2
    assert keys("delete", uri, "--yes") == {"deleted": made["uri"]}
    assert softhsm.objects() == []


def test_a_file_is_not_a_token():
    assert "pkcs11: or tpm:" in keys("probe", "key.pem", status=2)["error"]
    assert "must begin with pkcs11:" in keys("list", "tpm:", status=2)["error"]
