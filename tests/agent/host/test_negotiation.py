"""Finding out, and remembering, how a CA takes a proof."""

import json

import pytest

from agent.core.errors import ConfigError, EnrollError
from tests.support.agent import invited


def dialects_tried(wire):
    orders = [json.loads(exchange.payload) for exchange in wire.sent("newOrder")]
    wire.log.clear()
    kinds = [
        "pop-01" if o["identifiers"][-1]["type"] == "pop" else "pk-01" if "popKey" in o else "csr"
        for o in orders
    ]
    return list(dict.fromkeys(kinds))


def test_auto_finds_the_dialect_remembers_it_and_notices_each_change(start_ca, wire, tmp_path, name):
    ca = start_ca('proofs = ["pop-01"]')
    agent = invited(tmp_path, ca, name)
    agent.enroll()
    assert dialects_tried(wire) == ["pk-01", "pop-01"]
    for proofs, first_time, afterwards in (
        ('["pop-01"]', ["pop-01"], ["pop-01"]),
        ('["pk-01"]', ["pop-01", "pk-01"], ["pk-01"]),
        ('["csr"]', ["csr"], ["csr"]),
        ('["pk-01", "csr"]', ["pk-01"], ["pk-01"]),
    ):
        ca.restart(f"proofs = {proofs}")
        for expected in (first_time, afterwards):
            assert agent.renew(force=True)
            assert dialects_tried(wire) == expected


def test_a_kem_key_stops_before_any_request_but_the_directory(start_ca, wire, tmp_path, name):
    agent = invited(tmp_path, start_ca('proofs = ["csr"]'), name)
    with pytest.raises(EnrollError, match="cannot certify an ML-KEM key: it offers neither pk-01 nor pop-01"):
        agent.enroll(key_type="ml-kem-768")
    assert [exchange.method for exchange in wire.log] == ["GET"]


def test_pop_not_supported_falls_back_for_a_signature_key_only(start_ca, wire, tmp_path, name):
    agent = invited(tmp_path, start_ca('proofs = ["csr"]'), name)
    wire.rewrite("meta", lambda directory: directory["meta"].update(popSupported=True))
    with pytest.raises(EnrollError, match="cannot certify an ML-KEM key"):
        agent.enroll(key_type="ml-kem-768")
    assert agent.enroll()
    assert len(wire.sent("csr")) == 1


def test_an_inconsistent_pop_01_order_is_abandoned_for_a_new_one(start_ca, wire, tmp_path, name):
    agent = invited(tmp_path, start_ca('proofs = ["pop-01", "csr"]'), name)
    wire.rewrite("popKey", lambda order: order.pop("popKey"))
    agent.enroll()
    assert [e.url for e in wire.sent("csr")] == [wire.sent("newOrder")[-1].document["finalize"]]
    assert dialects_tried(wire) == ["pk-01", "pop-01", "csr"]


def test_a_chosen_proof_never_falls_back(start_ca, wire, tmp_path, name):
    agent = invited(tmp_path, start_ca('proofs = ["pop-01", "csr"]'), name)
    with pytest.raises(EnrollError, match="malformed"):
        agent.enroll(proof="pk-01")
    assert dialects_tried(wire) == ["pk-01"]


def test_p521_does_not_change_what_is_remembered_for_other_keys(start_ca, wire, tmp_path, name):
    agent = invited(tmp_path, start_ca('proofs = ["pk-01", "csr"]'), name)
    agent.enroll(key_type="p521")
    assert dialects_tried(wire) == ["pop-01", "csr"]
    agent.enroll(key_type="p256")
    assert dialects_tried(wire) == ["pk-01"]


def test_a_kem_key_cannot_choose_a_csr(agent):
    with pytest.raises(ConfigError, match="ml-kem-768 keys cannot be enrolled by csr"):
        agent.enroll(key_type="ml-kem-768", proof="csr")
