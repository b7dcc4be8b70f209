"""tpm: URIs and key files as people bring them."""

import random
from pathlib import Path

import pytest

from hsm.algorithms import algorithm
from hsm.backends import open_backend, storable
from hsm.errors import BadInput
from hsm.userfiles.pem import blocks, to_pem

pytestmark = pytest.mark.usefixtures("tpm_factory")


@pytest.mark.parametrize(
    ("written", "stored"),
    [
        (" TPM: ", "tpm:device"),
        ("tpm:/dev/tpmrm1", "tpm:device:/dev/tpmrm1"),
        ("tpm:?Handle=81000002", "tpm:device?handle=0x81000002"),
        ("tpm:swtpm:path=sock?key_file=a%26b c", "tpm:swtpm:path=/sock?key-file=/a%26b%20c"),
        ("tpm:swtpm:host=127.0.0.1,port=2321", "tpm:swtpm:host=127.0.0.1,port=2321"),
    ],
)
def test_uri_is_stored_in_a_form_that_works_from_any_folder(written, stored, monkeypatch):
    monkeypatch.chdir("/")
    assert storable(written) == stored == storable(stored)


@pytest.mark.parametrize(
    ("uri", "reason"),
    [
        ("tpm:?owner-pasword-file=x", "Did you mean owner-password-file"),
        ("tpm:?handle=0x80000001", "not a persistent handle"),
        ("tpm:0x81000002", r"tpm:\?handle=0x81000002"),
        ("tpm:?handle=0x81000002&key-file=x", "not both"),
        ("tpm:?key-file=a&key-file=b", "exactly one value"),
        ("tpm:?password-file=x", "for an existing key"),
        ("tpm::x", "not a TCTI"),
    ],
)
def test_wrong_uri_is_explained(uri, reason):
    with pytest.raises(BadInput, match=reason):
        storable(uri)


@pytest.mark.parametrize("uri", ["tpm:", "tpm:/dev/tpm0"])
@pytest.mark.parametrize(("nodes", "used"), [("tpm0 tpmrm0", "tpmrm0"), ("tpm0", "tpm0"), ("", "tpmrm0")])
def test_resource_manager_is_preferred(uri, nodes, used, monkeypatch):
    place = open_backend(uri).tpm.uri
    with monkeypatch.context() as patch:
        patch.setattr(Path, "exists", lambda path: path.name in nodes.split())
        route = place.route()
    assert route == f"device:/dev/{used}"


def test_key_file_from_windows_or_in_der_is_the_same_key(swtpm, tmp_path):
    backend, file = open_backend(swtpm.uri), tmp_path / "key"
    key = backend.generate(algorithm("p256"))
    text = "My key:\n" + backend.record(key).decode()
    for data in (text.replace("\n", "\r\n").encode("utf-16"), blocks(backend.record(key))[0][1]):
        file.write_bytes(data)
        assert open_backend(f"{swtpm.uri}?key-file={file}").existing().spki == key.spki


def test_software_key_is_not_taken_for_a_tpm_key(swtpm, tmp_path):
    software = open_backend(None)
    (tmp_path / "key.pem").write_bytes(software.record(software.generate(algorithm("p256"))))
    with pytest.raises(BadInput, match=r"key\.pem: .*TSS2 PRIVATE KEY"):
        open_backend(f"{swtpm.uri}?key-file={tmp_path / 'key.pem'}").existing()


@pytest.mark.parametrize("name", ["p256", "rsa2048", "ed25519"])
def test_damaged_record_is_an_error_for_the_user_and_never_a_crash(swtpm, name):
    backend, chance, refused = open_backend(swtpm.uri), random.Random(name), 0
    *others, (label, body) = blocks(backend.record(backend.generate(algorithm(name))))
    for _ in range(1500):
        damaged = bytearray(body)
        damaged[chance.randrange(min(len(body), 120))] = chance.choice(
            [0, 1, 0x10, 0x25, chance.randrange(256)]
        )
        try:
            backend.open(b"".join(to_pem(*block) for block in [*others, (label, damaged)]))
        except BadInput:
            refused += 1
    assert refused
