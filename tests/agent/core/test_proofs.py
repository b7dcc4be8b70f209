"""Known answers for the newOrder bytes and the proofs."""

import asyncio

import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519

from agent.core.encoding import b64url, b64url_decode
from agent.core.holder import LocalHolder
from hsm.algorithms import algorithm
from hsm.software import SoftwareBackend, classical, postquantum
from tests.support import vectors


@pytest.mark.parametrize("key_type", ["ml-kem-512", "ml-kem-768", "ml-kem-1024", "ed25519"])
@pytest.mark.parametrize("dialect", ["pk-01", "pop-01"])
def test_the_order_and_the_proof_equal_the_vectors(dialect, key_type):
    (vector,) = [v for v in vectors("proofs.json") if (v["dialect"], v["key_type"]) == (dialect, key_type)]
    seed = bytes.fromhex(vector["seed"])
    if key_type == "ed25519":
        key = classical.adopt(ed25519.Ed25519PrivateKey.from_private_bytes(seed))
    else:
        key = postquantum.from_seed(algorithm(key_type), seed)
    holder = LocalHolder(["dns:meter-17.plant.example"], key.algorithm, SoftwareBackend(), None, key)
    assert asyncio.run(holder.begin(dialect)).decode() == vector["raw_newOrder"]
    challenge = b64url_decode(vector.get("popNonce") or vector["challenge_ciphertext"])
    assert b64url(asyncio.run(holder.prove(challenge))).decode() == vector["proof"]


def test_the_shared_secret_and_the_mac_key_are_wiped(monkeypatch):
    import hsm.keys

    seen, derive = [], hsm.keys.hkdf
    monkeypatch.setattr(
        hsm.keys, "hkdf", lambda secret, label: seen.extend([secret, derive(secret, label)]) or seen[1]
    )
    SoftwareBackend().generate(algorithm("ml-kem-768")).confirm(bytes(1088), b"label", b"message")
    assert seen == [bytes(32), bytes(32)]
