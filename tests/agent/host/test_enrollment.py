"""Enrolling against our CA."""

import hashlib
import json
import stat

import pytest
from asn1crypto import core, pem
from asn1crypto import x509 as second_opinion
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host import open_live_key
from hsm.algorithms import names
from tests.support import vectors
from tests.support.agent import assert_pair_matches, invited

NIST = "2.16.840.1.101.3.4."
OIDS = {
    **dict.fromkeys(("p256", "p384", "p521"), "1.2.840.10045.2.1"),
    **dict.fromkeys(("rsa2048", "rsa3072", "rsa4096"), "1.2.840.113549.1.1.1"),
    "ed25519": "1.3.101.112",
    **{f"ml-kem-{level}": f"{NIST}4.{n}" for n, level in enumerate((512, 768, 1024), 1)},
    **{f"ml-dsa-{level}": f"{NIST}3.{n}" for n, level in enumerate((44, 65, 87), 17)},
    **{
        f"slh-dsa-sha2-{s}": f"{NIST}3.{n}"
        for n, s in enumerate(["128s", "128f", "192s", "192f", "256s", "256f"], 20)
    },
}


def parsed(agent):
    """The certificate by asn1crypto, and its SubjectPublicKeyInfo, which asn1crypto may have no class for."""
    certificate = second_opinion.Certificate.load(pem.unarmor(agent.live_files()["cert.pem"])[2], strict=True)
    return certificate, core.Sequence.load(certificate["tbs_certificate"].dump())[6]


@pytest.mark.parametrize("key_type", names())
def test_every_key_type_enrolls_without_a_csr(agent, wire, name, key_type):
    assert agent.enroll(key_type=key_type)
    certificate, spki = parsed(agent)
    assert certificate.valid_domains == [name]
    assert spki[0][0].dotted == OIDS[key_type]
    with open_live_key(agent.state.root) as key:
        assert key.spki == spki.dump()
    if key_type.startswith("ml-kem"):
        assert certificate.key_usage_value.native == {"key_encipherment"}
    assert [exchange.payload for exchange in wire.sent("finalize")] == [b"{}"]
    assert not wire.sent("csr")


def test_every_authorization_gets_its_own_proof(agent, wire, name):
    agent.enroll(key_type="ml-kem-768", id=[name, f"a.{name}", f"B.{name}."])
    assert len({exchange.payload for exchange in wire.sent("proof")}) == 3
    assert sorted(parsed(agent)[0].valid_domains) == sorted([name, f"a.{name}", f"b.{name}"])


def test_the_signed_hash_is_that_of_the_bytes_sent(agent, wire):
    from agent.core.encoding import b64url_decode

    agent.enroll(key_type="ed25519")
    nonce = next(e.document["challenges"][0]["popNonce"] for e in wire.log if "challenges" in e.document)
    message = (
        b"ACME-pk-01-sig v1:"
        + b64url_decode(nonce)
        + hashlib.sha256(wire.sent("newOrder")[0].payload).digest()
    )
    proof = b64url_decode(json.loads(wire.sent("proof")[0].payload)["proof"])
    assert agent.certificate().public_key().verify(proof, message) is None


def test_a_ca_with_an_ml_dsa_key_is_trusted_by_its_root_file(start_ca, tmp_path, name):
    agent = invited(tmp_path, start_ca(key_type="ml-dsa-65"), name)
    agent.enroll(key_type="ml-kem-768")
    assert agent.certificate().signature_algorithm_oid.dotted_string == OIDS["ml-dsa-65"]


@pytest.mark.parametrize("form", ["pkcs8_seed", "pkcs8_expanded", "pkcs8_both"])
@pytest.mark.parametrize("level", ["ML-KEM-512", "ML-KEM-768", "ML-KEM-1024"])
def test_a_published_key_file_enrolls_in_each_form(agent, tmp_path, level, form):
    example = vectors("ml-kem-x509-examples.json")[level]
    (tmp_path / "key.der").write_bytes(bytes.fromhex(example[form]))
    agent.enroll(key=str(tmp_path / "key.der"))
    assert parsed(agent)[1].dump().hex() == example["spki"]


def write_key(path):
    key = ec.generate_private_key(ec.SECP384R1())
    path.write_bytes(
        key.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )
    return key.public_key()


def test_a_loaded_key_is_kept_across_renewals_even_if_its_file_goes(agent, tmp_path):
    public = write_key(tmp_path / "mine.pem")
    agent.enroll(key=str(tmp_path / "mine.pem"))
    (tmp_path / "mine.pem").unlink()
    first = agent.certificate()
    for _ in range(3):
        assert agent.renew(force=True)
    assert agent.certificate() != first
    assert agent.certificate().public_key() == public


def test_another_key_in_the_same_file_is_enrolled(agent, tmp_path):
    for _ in range(2):
        public = write_key(tmp_path / "mine.pem")
        assert agent.enroll(key=str(tmp_path / "mine.pem"))
        assert agent.certificate().public_key() == public


def test_a_key_of_another_type_than_stated_is_refused(agent, tmp_path):
    write_key(tmp_path / "mine.pem")
    with pytest.raises(ConfigError, match="is p384, not ml-kem-768"):
        agent.enroll(key=str(tmp_path / "mine.pem"), key_type="ml-kem-768")


def test_each_renewal_has_a_fresh_key_and_only_the_previous_pair_stays(agent):
    agent.enroll()
    keys = [agent.live_files()["key.pem"]]
    for _ in range(3):
        agent.renew(force=True)
        keys.append(agent.live_files()["key.pem"])
        assert_pair_matches(agent.store.link)
    assert len(set(keys)) == 4
    assert {path.read_bytes() for path in agent.store.folder.glob("*/key.pem")} == set(keys[-2:])


def test_secrets_are_private(agent):
    agent.enroll()
    secret = agent.options["invitation"][1].encode()
    files = [path for path in agent.state.root.rglob("*") if path.is_file()]
    holding = [path for path in files if b"PRIVATE KEY" in path.read_bytes() or secret in path.read_bytes()]
    assert len(holding) >= 3
    assert {stat.S_IMODE(path.stat().st_mode) for path in holding} == {0o600}


def test_enrolling_again_orders_nothing_but_takes_a_new_hook(agent, wire, tmp_path):
    agent.enroll()
    assert not agent.enroll(deploy_hook=f"touch {tmp_path}/ran")
    assert len(wire.sent("newOrder")) == 1
    assert (tmp_path / "ran").exists()
    assert agent.enroll(force=True)


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        ({"id": ["not-invited.example"]}, EnrollError),
        ({"ca": "https://127.0.0.1:1/directory"}, TryLater),
        ({"profile": "missing"}, ConfigError),
    ],
)
def test_a_failed_change_leaves_the_certificate_renewing_as_before(agent, name, mistake, error):
    agent.enroll()
    before = agent.live_files()
    with pytest.raises(error):
        agent.enroll(**mistake)
    assert agent.live_files() == before
    assert agent.health().state == "valid"
    assert agent.renew(force=True)
    assert parsed(agent)[0].valid_domains == [name]


def test_wrong_roots_are_refused_and_do_not_replace_the_remembered_ones(agent, start_ca):
    agent.enroll()
    with pytest.raises(EnrollError, match="cannot verify the TLS certificate"):
        agent.enroll(trust=start_ca().root)
    assert agent.renew(force=True)


def test_tls_is_verified_against_the_system_when_no_root_is_given(agent):
    with pytest.raises(EnrollError, match="pass its root with --trust"):
        agent.enroll(trust=None)


def test_the_cas_name_is_verified(agent, ca):
    with pytest.raises(EnrollError, match="Hostname mismatch"):
        agent.enroll(ca=ca.url.replace("127.0.0.1", "localhost"))


def test_subproblems_name_each_refused_identifier(agent, name):
    with pytest.raises(EnrollError, match=r"one\.example.*two\.example") as refusal:
        agent.enroll(id=[name, "one.example", "two.example"])
    assert len(refusal.value.subproblems) == 2


def test_terms_of_service_need_agreement(start_ca, tmp_path, name):
    agent = invited(tmp_path, start_ca('terms_of_service = "https://ca.example/terms"'), name)
    with pytest.raises(ConfigError, match=r"(?s)https://ca\.example/terms.*--agree-tos"):
        agent.enroll()
    assert agent.state.names() == []
    assert agent.enroll(agree_tos=True)


def test_a_profile_sets_the_lifetime(start_ca, tmp_path, name):
    agent = invited(tmp_path, start_ca('[profiles.short]\nlifetime = "10m"'), name)
    with pytest.raises(ConfigError, match=r"it has .*short"):
        agent.enroll(profile="long")
    agent.enroll(profile="short", key_type="ml-kem-768")
    lifetime = agent.certificate().not_valid_after_utc - agent.certificate().not_valid_before_utc
    assert 590 <= lifetime.total_seconds() <= 700
