"""Endorsement certificates as manufacturers store them, or fail to."""

import pytest

from hsm.backends import open_backend
from hsm.errors import BadInput, HsmError
from hsm.userfiles.pem import read_certificates


@pytest.fixture
def attestation(tpm_factory):
    from hsm.tpm import attestation

    return attestation


def stored(swtpm):
    swtpm.tool("nvread", "0x01c00002", "-o", "ek.der")
    return (swtpm.folder / "ek.der").read_bytes()


def store(swtpm, index, data):
    (swtpm.folder / "data").write_bytes(data)
    attributes = "ppwrite|ppread|ownerread|authread|no_da|platformcreate"
    swtpm.tool("nvdefine", index, "-C", "p", "-s", len(data), "-a", attributes)
    swtpm.tool("nvwrite", index, "-C", "p", "-i", "data")


def test_padding_is_dropped_and_issuers_are_joined_across_indexes(swtpm, attestation):
    own, issuers = stored(swtpm), read_certificates(swtpm.manufacturer_root)
    swtpm.tool("nvundefine", "0x01c00002", "-C", "p")
    store(swtpm, "0x01c00002", own + b"\xff" * 100)
    store(swtpm, "0x01c00100", b"".join(issuers)[:1500])
    store(swtpm, "0x01c00101", b"".join(issuers)[1500:] + bytes(9))
    assert attestation.endorsement_certificates(open_backend(swtpm.uri)) == [own, *issuers]


def test_tpm_without_a_certificate_says_how_to_supply_one(swtpm, attestation):
    for index in ("0x01c00002", "0x01c00016"):
        swtpm.tool("nvundefine", index, "-C", "p")
    with pytest.raises(BadInput, match="ek-certificate=FILE"):
        attestation.endorsement_key(open_backend(swtpm.uri))
    assert not open_backend(swtpm.uri).probe()[0]["about"]["endorsement_certificate"]


def test_another_tpms_certificate_is_noticed_and_nothing_stays_loaded(swtpm, make_swtpm, attestation):
    (swtpm.folder / "other.der").write_bytes(stored(make_swtpm(unit=1)))
    before = swtpm.handles()
    key = attestation.AttestationKey(open_backend(f"{swtpm.uri}?ek-certificate={swtpm.folder}/other.der"))
    with pytest.raises(HsmError, match="not for any key of this TPM"):
        key.activate(b"\0\1x", b"\0\1x")
    assert swtpm.handles() == before


def test_a_dump_of_the_nv_index_is_read_from_a_file_as_from_the_tpm(swtpm, attestation):
    own, file = stored(swtpm), swtpm.folder / "dump"
    for rest in (b"\xff" * 500, bytes(500), b"\x42 what the index held before"):
        file.write_bytes(own + rest)
        assert attestation.endorsement_certificates(open_backend(f"{swtpm.uri}?ek-certificate={file}")) == [
            own
        ]
