"""What the specifications ask of a client's requests, read from the wire."""

import asyncio
import base64
import hashlib
import hmac
import json
import ssl

import pytest
from cryptography import x509

from agent.core.acme import schedule
from agent.core.acme.replies import BadReply, Problem, Response
from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host import generate_key, management, order_with_popkey
from agent.host.solvers.dns01 import DnsHook
from agent.host.solvers.tlsalpn01 import TlsListener
from tests.support import free_port
from tests.support.agent import problem


def decoded(text):
    assert not set(text) & set("=+/")
    return base64.urlsafe_b64decode(text + "==")


def header(jws):
    return json.loads(decoded(jws["protected"]))


def roll_over(agent, where=None):
    async def work():
        async with management.existing_account(agent.state, None, agent.clock) as connection:
            await connection.roll_over(where)

    asyncio.run(work())


def test_every_request_is_a_flattened_jws_with_a_fresh_nonce_and_its_url(agent, wire):
    agent.enroll()
    directory, nonce, creation, *others = wire.log
    assert (directory.method, nonce.method) == ("GET", "HEAD")
    for before, exchange in zip(wire.log[1:], wire.log[2:], strict=False):
        assert exchange.jws.keys() == {"protected", "payload", "signature"}
        assert len(decoded(exchange.jws["signature"])) == 64
        assert header(exchange.jws) == {
            "alg": "ES256",
            "url": exchange.url,
            "nonce": before.response.headers["replay-nonce"],
            **({"kid": creation.response.headers["location"]} if exchange in others else {}),
            **({"jwk": header(creation.jws)["jwk"]} if exchange is creation else {}),
        }
    # The authorization, the proof, the order, finalize, the certificate.
    assert [e.payload for e in others[1:]] == [b"", wire.sent("proof")[0].payload, b"", b"{}", b""]


def test_an_account_binding_is_a_mac_over_the_account_key_without_a_nonce(agent, wire):
    agent.enroll()
    creation, (kid, secret) = wire.log[2], agent.options["invitation"]
    binding = json.loads(creation.payload)["externalAccountBinding"]
    assert header(binding) == {"alg": "HS256", "kid": kid, "url": creation.url}
    assert json.loads(decoded(binding["payload"])) == header(creation.jws)["jwk"]
    signed = f"{binding['protected']}.{binding['payload']}".encode()
    assert decoded(binding["signature"]) == hmac.digest(decoded(secret), signed, "sha256")


def test_a_key_change_is_signed_by_a_fresh_key_inside_and_the_old_one_outside(agent, wire):
    agent.enroll()
    roll_over(agent)
    old, outer = header(wire.log[2].jws)["jwk"], wire.log[-1]
    inner = json.loads(outer.payload)
    assert (header(inner).keys(), header(inner)["url"]) == ({"alg", "jwk", "url"}, outer.url)
    assert header(inner)["jwk"] != old
    assert json.loads(decoded(inner["payload"])) == {"account": header(outer.jws)["kid"], "oldKey": old}


def test_a_bad_nonce_is_retried_with_the_nonce_of_the_error(agent, wire):
    refusals = [problem(400, "badNonce", replay_nonce="fromTheError")]
    wire.before = lambda e: setattr(e, "response", refusals.pop() if refusals and e.jws else None)
    assert agent.enroll()
    assert header(wire.log[3].jws)["nonce"] == "fromTheError"


def test_an_invalid_replay_nonce_is_ignored(agent, wire):
    wire.after = lambda e: e.jws and e.response.headers.update({"replay-nonce": "not base64url="})
    assert agent.enroll()
    assert not any(" " in header(exchange.jws)["nonce"] for exchange in wire.log if exchange.jws)


def test_the_order_of_an_orders_lists_and_unknown_members_do_not_matter(agent, wire, name):
    lists = ("identifiers", "authorizations")
    wire.rewrite("finalize", lambda order: order.update({k: order[k][::-1] for k in lists}, new={}))
    assert agent.enroll(id=[name, f"z.{name}"], proof="pop-01")


@pytest.mark.parametrize("dialect", ["pk-01", "pop-01"])
def test_a_proof_is_polled_until_it_is_decided_and_finalize_is_an_empty_object(agent, wire, dialect):
    def slow(exchange):
        if exchange.kind == "proof":
            exchange.response.body = json.dumps({**exchange.document, "status": "processing"}).encode()

    wire.after = slow
    assert agent.enroll(proof=dialect)
    (proof,) = wire.sent("proof")
    assert [e.payload for e in wire.log if e.url == proof.url] == [proof.payload, b""]
    assert [exchange.payload for exchange in wire.sent("finalize")] == [b"{}"]


def test_pop_01_refused_as_an_unsupported_identifier_gives_way_to_a_csr(agent, wire):
    def refuse(exchange):
        if exchange.kind == "newOrder" and b"popKey" in exchange.payload:
            exchange.response = problem(400, "unsupportedIdentifier")

    wire.before = refuse
    assert agent.enroll()
    assert b"pop" not in wire.sent("newOrder")[-1].payload
    assert len(wire.sent("csr")) == 1


def test_one_key_never_serves_an_account_and_a_certificate(agent, ca, wire, tmp_path, name):
    first, second = (str(tmp_path / file) for file in ("first.pem", "second.pem"))
    key, _ = generate_key("p256", first), generate_key("p256", second)
    with pytest.raises(ConfigError, match="one key cannot serve both"):
        agent.enroll(key=first, account_key=first)
    assert not any(exchange.jws for exchange in wire.log)
    agent.enroll(key=second, account_key=first)
    for mistake in (
        lambda: agent.enroll(key=first, proof="csr"),
        lambda: order_with_popkey([name], key, ca=ca.url, state=agent.state.root),
        lambda: roll_over(agent, second),
    ):
        with pytest.raises(ConfigError, match="one key cannot serve both"):
            mistake()
    assert agent.renew(force=True)


def test_a_replaced_certificates_window_is_not_asked_for_again(agent, wire):
    agent.enroll()
    agent.renew(force=True)
    wire.log.clear()
    agent.clock.lead += schedule.LONGEST_CHECK
    assert not agent.renew()
    assert [e.url.rpartition("/")[2] for e in wire.log[1:]] == [agent.store.live().certificate().identifier]


@pytest.mark.parametrize(
    ("identifier", "server_name"),
    [(("dns", "a.example"), "A.example"), (("ip", "192.0.2.1"), "1.2.0.192.in-addr.arpa")],
)
def test_the_tls_alpn_01_certificate_has_one_name_and_a_critical_digest(identifier, server_name):
    context, port = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), free_port()
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols(["acme-tls/1"])

    async def validate():
        solver = TlsListener(("127.0.0.1", port))
        await solver.present(identifier, "token", "token.thumbprint")
        try:
            with pytest.raises(OSError):  # noqa: PT011 - an alert or a reset, whichever comes first
                await asyncio.open_connection("127.0.0.1", port, ssl=context, server_hostname="b.example")
            reader, writer = await asyncio.open_connection(
                "127.0.0.1", port, ssl=context, server_hostname=server_name
            )
            tls = writer.get_extra_info("ssl_object")
            seen = tls.selected_alpn_protocol(), tls.getpeercert(True), await reader.read()
            writer.close()
            return seen
        finally:
            await solver.clean_up()

    protocol, certificate, data = asyncio.run(validate())
    names, digest = x509.load_der_x509_certificate(certificate).extensions
    assert (protocol, data, [str(name.value) for name in names.value]) == ("acme-tls/1", b"", [identifier[1]])
    assert (digest.oid.dotted_string, digest.critical) == ("1.3.6.1.5.5.7.1.31", True)
    assert digest.value.value == b"\x04\x20" + hashlib.sha256(b"token.thumbprint").digest()


def test_an_address_is_never_proved_through_dns(tmp_path):
    solver = DnsHook(f"touch {tmp_path}/ran", 60, None, 0)
    with pytest.raises(ConfigError, match="cannot be proved through DNS"):
        asyncio.run(solver.present(("ip", "192.0.2.1"), "token", "token.thumbprint"))
    assert not (tmp_path / "ran").exists()


def is_directory(exchange):
    return exchange.url.endswith("/directory")


@pytest.mark.parametrize(
    ("chosen", "reply", "error", "reason"),
    [
        (is_directory, Response(503, {}, b"<html>"), TryLater, r"not available: HTTP 503"),
        (is_directory, Response(404, {}, b"{}"), ConfigError, r"not an ACME directory \(HTTP 404\)"),
        (lambda e: e.method == "HEAD", Response(502, {}, b""), TryLater, "gave no nonce"),
        (lambda e: e.method == "HEAD", Response(200, {}, b""), BadReply, "no valid Replay-Nonce"),
        (
            lambda e: e.kind == "newOrder",
            problem(429, "rateLimited", retry_after="1"),
            TryLater,
            "rateLimited",
        ),
    ],
)
def test_a_ca_in_trouble_is_told_from_a_wrong_url(agent, wire, chosen, reply, error, reason):
    wire.before = lambda exchange: setattr(exchange, "response", reply if chosen(exchange) else None)
    with pytest.raises(error, match=reason):
        agent.enroll()
    assert len(wire.sent("newOrder")) <= 4


def test_an_order_that_turns_invalid_gives_the_cas_reason(agent, wire):
    error = {"type": "urn:ietf:params:acme:error:caa", "detail": "forbidden"}
    wire.rewrite("certificate", lambda order: order.update(status="invalid", error=error))
    with pytest.raises(Problem, match=r"the order is invalid: forbidden \(caa\)"):
        agent.enroll()


def test_an_order_with_more_authorizations_than_it_can_need_is_not_fetched(agent, wire):
    wire.rewrite("finalize", lambda order: order.update(authorizations=order["authorizations"] * 3))
    with pytest.raises(EnrollError, match="no valid `authorizations`"):
        agent.enroll()
    assert wire.log[-1].kind == "newOrder"


def test_an_account_that_the_ca_has_closed_is_not_used_or_made_again(agent, wire):
    agent.enroll()
    for path in agent.state.accounts.glob("*/ca.*"):
        path.unlink()
    wire.rewrite("status", lambda account: account.update(status="revoked"))
    with pytest.raises(EnrollError, match="the account is revoked"):
        agent.enroll(force=True)
    assert wire.log[-1].payload == b'{"onlyReturnExisting":true}'


def test_contacts_are_sent_with_a_new_account_and_can_be_replaced(agent):
    async def contacts(changes):
        async with management.existing_account(agent.state, None, agent.clock) as connection:
            return (await (await connection.account()).update(changes))["contact"]

    agent.enroll(contact=["a@plant.example"])
    assert asyncio.run(contacts({})) == ["mailto:a@plant.example"]
    assert asyncio.run(contacts({"contact": ["mailto:b@plant.example"]})) == ["mailto:b@plant.example"]


def test_a_refused_revocation_leaves_the_certificate_renewing(agent, wire):
    agent.enroll()
    wire.before = lambda e: setattr(e, "response", problem(403, "unauthorized") if e.jws else None)
    with pytest.raises(Problem, match="did not revoke"):
        asyncio.run(management.revoke(agent.store, "superseded", False, agent.clock))
    assert agent.health().state == "valid"
