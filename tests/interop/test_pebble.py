"""The agent against Pebble, which rejects a quarter of all nonces and reuses authorizations."""

import json
import sys

import pytest
from cryptography import x509

from agent.core.errors import EnrollError
from tests.support import pkenroll
from tests.support.agent import Agent, assert_pair_matches, wire
from tests.support.hosts import name
from tests.support.pebble import Pebble, start_pebble, web_server

__all__ = ["name", "start_pebble", "wire"]

DNS_HOOK = """
import json, os, sys, urllib.request
action = {"add": "set-txt", "remove": "clear-txt"}[os.environ["PKENROLL_ACTION"]]
body = json.dumps({"host": os.environ["PKENROLL_RECORD"], "value": os.environ["PKENROLL_VALUE"]}).encode()
urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{sys.argv[1]}/{action}", body)
"""


@pytest.fixture(scope="module")
def pebble(tmp_path_factory):
    with Pebble(tmp_path_factory.mktemp("pebble"), PEBBLE_ALTERNATE_ROOTS="1") as running:
        yield running


@pytest.fixture
def agent(tmp_path, pebble, name):
    return Agent(
        tmp_path / "state", pebble, id=[name], agree_tos=True, http_01=f"127.0.0.1:{pebble.http_port}"
    )


def names_in(certificate):
    sans = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return sorted(str(each.value) for each in sans)


def challenges_answered(wire):
    return [e for e in wire.log if e.payload == b"{}" and e.response.status == 200 and "token" in e.document]


@pytest.mark.parametrize("eab", [False, True])
def test_the_command_gets_a_p256_certificate(start_pebble, tmp_path, name, eab):
    pebble = start_pebble(eab=eab)
    arguments = ["enroll", "--state", tmp_path, "--ca", pebble.url, "--trust", pebble.root, "--id", name]
    arguments += ["--agree-tos", "--http-01", f"127.0.0.1:{pebble.http_port}"]
    if eab:
        assert "--eab-kid" in pkenroll(*arguments, status=1).stderr
        arguments += ["--eab-kid", pebble.invitation[0]]
    pkenroll(*arguments, env={"PKENROLL_EAB_KEY": pebble.invitation[1]})
    assert_pair_matches(tmp_path / "live/default")
    leaf, issuer = x509.load_pem_x509_certificates((tmp_path / "live/default/fullchain.pem").read_bytes())
    leaf.verify_directly_issued_by(issuer)
    issuer.verify_directly_issued_by(x509.load_pem_x509_certificate(pebble.manage("roots/0")))
    assert (names_in(leaf), leaf.public_key().curve.name) == ([name], "secp256r1")


def test_a_reused_authorization_is_not_answered_again(agent, wire):
    agent.enroll()
    assert agent.renew(force=True)
    assert len(challenges_answered(wire)) == 1
    assert not any(b"replaces" in exchange.payload for exchange in wire.sent("newOrder"))


@pytest.mark.parametrize("key_type", ["p384", "p521", "rsa2048", "ed25519"])
def test_pebble_verifies_our_csrs(agent, key_type):
    agent.enroll(key_type=key_type)
    assert_pair_matches(agent.store.link)


def test_a_kem_key_is_refused_with_the_reason(agent):
    with pytest.raises(EnrollError, match="cannot certify an ML-KEM key"):
        agent.enroll(key_type="ml-kem-768")


def test_an_ignored_popkey_falls_back_to_a_csr_and_is_remembered(agent, wire, caplog):
    wire.rewrite("meta", lambda directory: directory["meta"].update(popSupported=True))
    with pytest.raises(EnrollError, match="cannot certify an ML-KEM key: it advertises popSupported"):
        agent.enroll(key_type="ml-kem-768")
    wire.log.clear()
    agent.enroll()
    agent.renew(force=True)
    placed = [exchange for exchange in wire.sent("newOrder") if exchange.response.status == 201]
    assert [b"popKey" in exchange.payload for exchange in placed] == [True, False]
    assert "ignored the popKey" in caplog.text


def test_a_webroot_is_left_as_it_was_after_failure_and_success(agent, pebble, tmp_path, name):
    (tmp_path / "www").mkdir()
    with pytest.raises(EnrollError, match=f"http-01 failed for {name}.*connection"):
        agent.enroll(http_01=None, webroot=tmp_path / "www")
    assert list((tmp_path / "www").iterdir()) == []
    with web_server(tmp_path / "www", pebble.http_port):
        assert agent.renew(force=True)
    assert list((tmp_path / "www").iterdir()) == []


def test_dns_01_with_a_wildcard(agent, pebble, tmp_path, name):
    (tmp_path / "hook.py").write_text(DNS_HOOK)
    hook = f"{sys.executable} {tmp_path}/hook.py {pebble.dns_api}"
    agent.enroll(http_01=None, dns_hook=hook, dns_resolver=pebble.dns, id=[name, f"*.{name}"])
    assert names_in(agent.certificate()) == [f"*.{name}", name]


@pytest.mark.parametrize("solver", ["http_01", "tls_alpn_01"])
def test_a_name_and_an_address_by_our_listeners(agent, pebble, name, solver):
    port = pebble.http_port if solver == "http_01" else pebble.tls_port
    agent.enroll(**{"http_01": None, solver: f"127.0.0.1:{port}"}, id=[name, "127.0.0.1"])
    assert names_in(agent.certificate()) == ["127.0.0.1", name]


def test_a_chain_is_chosen_by_its_root(agent, pebble, caplog):
    root = x509.load_pem_x509_certificate(pebble.manage("roots/1"))
    agent.enroll(preferred_root=root.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value)
    assert x509.load_pem_x509_certificates(agent.live_files()["chain.pem"])[-1].issuer == root.subject
    agent.enroll(preferred_root="No Such Root")
    assert "no chain to No Such Root" in caplog.text


@pytest.mark.parametrize("signer", [[], ["--by-certificate-key"]])
def test_revocation_after_an_account_key_rollover(agent, pebble, signer):
    agent.enroll(contact=["ops@plant.example"])
    state = ["--state", agent.state.root]
    keys = next(agent.state.accounts.glob("*/key.json"))
    before = keys.read_bytes()
    account = json.loads(pkenroll("account", "rollover", *state, "--json").stdout)
    assert (account["status"], account["contact"]) == ("valid", ["mailto:ops@plant.example"])
    assert keys.read_bytes() != before
    pkenroll("revoke", *state, "--reason", "key-compromise", *signer)
    status = json.loads(pebble.manage(f"cert-status-by-serial/{agent.certificate().serial_number:x}"))
    assert (status["Status"], status["Reason"]) == ("Revoked", 1)
