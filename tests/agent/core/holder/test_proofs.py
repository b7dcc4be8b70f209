"""Known answers for the newOrder bytes and the proofs."""

import asyncio
from hashlib import sha256

import cbor2
import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import Refused
from agent.core.holder.local import LocalHolder
from agent.core.holder.packed import PackedAttester
from agent.host.draft05 import Draft05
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


def test_a_packed_statement_signs_the_key_authorization_and_binds_the_key():
    private, key = (
        ec.generate_private_key(ec.SECP256R1()),
        SoftwareBackend().generate(algorithm("ml-kem-768")),
    )
    document = cbor2.loads(PackedAttester(classical.adopt(private), [b"leaf"]).statement(b"token.print", key))
    statement = document["attStmt"]
    assert (document.keys(), document["fmt"]) == ({"fmt", "attStmt"}, "packed")
    assert (statement["alg"], statement["x5c"]) == (-7, [b"leaf"])
    binding = b"pkenroll key binding v1\0" + sha256(b"token.print").digest() + sha256(key.spki).digest()
    for member, message in (("sig", b"token.print"), ("keyBinding", binding)):
        private.public_key().verify(statement[member], message, ec.ECDSA(hashes.SHA256()))


@pytest.mark.parametrize(
    "text",
    [
        "t" * 22 + "." + "p" * 43 + ".b.example",
        "t" * 22 + "." + "p" * 43,
        "token.print.a.example",
        "a.example",
    ],
)
def test_a_05_holder_signs_only_a_key_authorization_for_its_own_name(text):
    key, dialect = SoftwareBackend().generate(algorithm("p256")), Draft05(False, False)
    holder = LocalHolder(["dns:a.example"], key.algorithm, None, None, key, None, {dialect.name: dialect})
    asyncio.run(holder.begin(dialect.name))
    with pytest.raises(Refused):
        asyncio.run(holder.prove(text.encode()))
