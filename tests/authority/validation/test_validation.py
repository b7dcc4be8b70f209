"""http-01, dns-01 and tls-alpn-01, and how far the validators may reach. Every peer is a listener of ours."""

import hashlib
import ipaddress
import socket
import threading
import time

import pytest
from cryptography import x509

from authority.acme import challenges
from authority.validation import checks, workers
from tests.support import free_port
from tests.support.ca import validation
from tests.support.ca_client import Client, Key, b64, failure, member, until
from tests.support.ca_peers import redirect, web_server

ACME_IDENTIFIER = x509.ObjectIdentifier("1.3.6.1.5.5.7.1.31")


def alpn_extensions(names, key_authorization, critical=True):
    digest = b"\x04\x20" + hashlib.sha256(key_authorization.encode()).digest()
    return [
        (x509.SubjectAlternativeName(names), False),
        (x509.UnrecognizedExtension(ACME_IDENTIFIER, digest), critical),
    ]


def solve(site, order, kind, answer=None):
    challenge, identifier = order.challenge(kind), order.authorization()["identifier"]
    answer, name = answer or order.key_authorization(challenge), identifier["value"]
    if kind == "http-01":
        site.web.pages[challenge["token"]] = answer
    elif kind == "dns-01":
        site.dns.txt[f"_acme-challenge.{name}"] = ["stale", b64(hashlib.sha256(answer.encode()).digest())]
    else:
        is_ip = identifier["type"] == "ip"
        general = x509.IPAddress(ipaddress.ip_address(name)) if is_ip else x509.DNSName(name.upper())
        site.tls.present("acme-tls/1", alpn_extensions([general], answer))
    return order.answer(challenge)


each_challenge = pytest.mark.parametrize("kind", ["http-01", "dns-01", "tls-alpn-01"])


@each_challenge
@pytest.mark.parametrize("dialect", ["pk-01", "pop-01", "csr"])
def test_each_challenge_authorizes_a_name_in_each_dialect(site, name, kind, dialect):
    key = None if dialect == "csr" else Key("ml-kem-768")
    order = site.client.order(name, key=key, dialect=dialect)
    order.prove_all()
    assert order.status == "pending"  # a proof alone authorizes no name
    assert solve(site, order, kind)["status"] == "valid"
    assert {each["type"] for each in order.authorization()["challenges"]} == {kind} | ({dialect} & {"pk-01"})
    assert order.certificate(None if key else Key().csr(name))


def test_a_name_that_is_authorized_still_needs_the_proof(site, name):
    order = site.client.order(name, key=Key())
    solve(site, order, "http-01")
    assert order.authorization()["status"] == "pending"
    assert order.answer(order.challenge("dns-01"))["status"] == "pending"
    order.finalize().refused("orderNotReady")
    order.prove_all()
    assert order.status == "ready"


@each_challenge
def test_another_accounts_key_authorization_fails_the_order_for_good(site, name, kind):
    order = site.client.order(name)
    challenge, other = order.challenge(kind), order.challenge("dns-01" if kind == "http-01" else "http-01")
    assert (
        failure(solve(site, order, kind, f"{challenge['token']}.{Key().thumbprint}")) == "incorrectResponse"
    )
    assert solve(site, order, kind)["status"] == order.status == "invalid"
    assert order.answer(other)["status"] == "pending"
    order.finalize(Key().csr(name)).refused("orderNotReady")


def test_tokens_are_fresh_and_long(site, name):
    tokens = [
        each["token"] for _ in range(2) for each in site.client.order(name).authorization()["challenges"]
    ]
    assert len(set(tokens)) == 6
    assert all(len(token) >= 22 and token.replace("-", "").replace("_", "").isalnum() for token in tokens)


def test_a_wildcard_is_authorized_by_dns_alone(site, name):
    order = site.client.order(f"*.{name}", key=Key())
    authorization = order.authorization()
    assert (authorization["identifier"]["value"], authorization["wildcard"]) == (name, True)
    assert [each["type"] for each in authorization["challenges"]] == ["dns-01", "pk-01"]
    assert "wildcard" not in site.client.order(name).authorization()
    solve(site, order, "dns-01")
    order.prove_all()
    assert f"*.{name}".encode() in order.certificate()


@pytest.mark.parametrize("kind", ["http-01", "tls-alpn-01"])
def test_an_address_is_validated_directly_and_never_by_dns(site, kind):
    order = site.client.order("ip:127.0.0.1")
    assert "dns-01" not in [each["type"] for each in order.authorization()["challenges"]]
    assert solve(site, order, kind)["status"] == "valid"
    seen = site.web.seen[-1][0] if kind == "http-01" else site.tls.names[-1]
    assert seen == ("127.0.0.1" if kind == "http-01" else "1.0.0.127.in-addr.arpa")


def test_no_network_challenge_is_offered_for_a_device_identifier(site):
    site.client.ask("permanent-identifier:localhost")[0].refused("rejectedIdentifier", "no challenge")


def test_http_asks_for_the_token_by_name_and_ignores_trailing_space(site, name):
    order = site.client.order(name)
    challenge = order.challenge("http-01")
    assert solve(site, order, "http-01", order.key_authorization(challenge) + " \r\n")["status"] == "valid"
    assert site.web.seen[-1] == (name, f"/.well-known/acme-challenge/{challenge['token']}")


def test_what_is_absent_fails_with_the_reason(site, name):
    site.dns.addresses[f"b.{name}"] = None
    cases = [(name, "http-01", "unauthorized"), (name, "dns-01", "dns"), (f"b.{name}", "http-01", "dns")]
    for text, kind, problem in cases:
        order = site.client.order(text)
        assert failure(order.answer(order.challenge(kind))) == problem


@pytest.mark.parametrize(
    "fault", ["not critical", "extra name", "other name", "no extension", "other protocol"]
)
def test_tls_alpn_refuses_a_wrong_certificate(site, name, fault):
    order = site.client.order(name)
    challenge = order.challenge("tls-alpn-01")
    names = {"extra name": [name, f"b.{name}"], "other name": [f"b.{name}"]}.get(fault, [name])
    extensions = alpn_extensions(
        list(map(x509.DNSName, names)), order.key_authorization(challenge), fault != "not critical"
    )
    site.tls.present(
        "h2" if fault == "other protocol" else "acme-tls/1", extensions[: 1 if fault == "no extension" else 2]
    )
    assert failure(order.answer(challenge)) == ("tls" if fault == "other protocol" else "incorrectResponse")
    assert site.tls.names[-1] == name


def test_redirects_are_followed_to_http_and_https(site, name):
    order = site.client.order(name)
    answer = order.key_authorization(order.challenge("http-01"))
    site.web.pages["/hop"] = redirect(f"https://c.{name}/end")
    site.tls.present(
        "http/1.1", data=f"HTTP/1.1 200 OK\r\nContent-Length: {len(answer)}\r\n\r\n{answer}".encode()
    )
    assert solve(site, order, "http-01", redirect(f"http://b.{name}/hop"))["status"] == "valid"


@pytest.mark.parametrize(
    "route", ["name", "address", "redirect to a name", "redirect to an address", "mapped"]
)
def test_a_listener_outside_the_listed_networks_is_never_contacted(site, name, route):
    site.dns.addresses[f"outside.{name}"] = "127.0.0.2"
    first = {"name": f"outside.{name}", "address": "ip:127.0.0.2"}.get(route, name)
    host = {"redirect to a name": f"outside.{name}", "mapped": "[::ffff:127.0.0.2]"}.get(route, "127.0.0.2")
    with web_server("127.0.0.2", site.web.port) as outside:
        challenge = solve(site, site.client.order(first), "http-01", redirect(f"http://{host}/"))
    assert failure(challenge) == "connection"
    assert "outside the networks" in challenge["error"]["detail"]
    assert outside.seen == []


def test_a_redirect_reaches_no_other_port_or_scheme(site, name):
    with web_server() as other:
        for location in (
            f"http://{name}:{other.port}/",
            f"ftp://{name}:{other.port}/",
            f"http://a@{name}/",
            "http://[x",
        ):
            assert (
                failure(solve(site, site.client.order(name), "http-01", redirect(location))) == "connection"
            )
    assert other.seen == []


def test_a_redirect_loop_ends(site, name):
    site.web.pages["/loop"] = redirect("/loop")
    challenge = solve(site, site.client.order(name), "http-01", redirect("/loop"))
    assert "more than 5 times" in challenge["error"]["detail"]


CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


@pytest.mark.parametrize(
    ("head", "problem"),
    [
        (b"HTTP/1.0 200 OK\r\n\r\n", "incorrectResponse"),
        (CHUNKED + b"0\r\n", "incorrectResponse"),
        (CHUNKED + b"-1\r\n", "incorrectResponse"),
        (CHUNKED + b"-2\r\n", "connection"),
    ],
    ids=["body", "trailers", "a chunk of size -1", "a chunk of size -2"],
)
def test_an_oversized_answer_is_cut_short_and_not_quoted(site, name, head, problem):
    line = b"private: " + b"x" * 9000 + b"\r\n"
    answer = head + line * 90 + b"\r\n"
    challenge = solve(site, site.client.order(name), "http-01", lambda handler: handler.wfile.write(answer))
    # Later Pythons refuse a negative size themselves.
    assert failure(challenge) in (problem, "connection" if b"-1" in head else problem)
    assert "did not serve" not in challenge["error"]["detail"]
    assert "private" not in str(challenge)


def test_a_peer_that_drips_bytes_or_is_not_there_fails_in_time(site, start_ca, name):
    def drip(handler):
        while handler.wfile.write(b"H"):
            time.sleep(0.1)

    client = member(start_ca(validation(site.dns, http_port=site.web.port, tls_port=free_port(), timeout=1)))
    assert "more than 1 s" in solve(site, client.order(name), "http-01", drip)["error"]["detail"]
    assert failure(solve(site, client.order(name), "tls-alpn-01")) == "connection"


def test_only_the_enabled_challenges_are_offered_and_honoured(site, start_ca, name):
    ca = start_ca(validation(site.dns, ["http-01"], http_port=site.web.port))
    client = member(ca)
    solved, waiting = client.order(name), client.order(name)
    assert [each["type"] for each in solved.authorization()["challenges"]] == ["http-01"]
    client.ask(f"*.{name}")[0].refused("rejectedIdentifier")
    solve(site, solved, "http-01")
    ca.restart("require_invitation = true\n" + validation(site.dns, ["dns-01"]))
    solved.finalize(Key().csr(name)).refused("rejectedIdentifier", "now needs dns-01")
    assert failure(solve(site, waiting, "http-01")) == "unauthorized"
    Client(ca.url, ca.root).register().refused("externalAccountRequired")


def test_a_slow_validation_is_processing_and_asks_for_a_poll(site, name):
    order, gate = site.client.order(name), threading.Event()
    challenge = order.challenge("http-01")
    answer = f"HTTP/1.0 200 OK\r\n\r\n{order.key_authorization(challenge)}".encode()
    site.web.pages[challenge["token"]] = lambda handler: gate.wait(60) and handler.wfile.write(answer)
    assert site.client.post(challenge["url"], {}).json["status"] == "processing"
    assert site.client.post(order.first["authorizations"][0]).headers["Retry-After"] == "1"
    gate.set()
    until(lambda: order.status == "ready")


def test_a_validation_whose_process_died_is_taken_up_again(site, name, monkeypatch):
    order = site.client.order(name)
    challenge = order.challenge("http-01")
    site.web.pages[challenge["token"]] = order.key_authorization(challenge)
    monkeypatch.setattr(challenges, "LEASE_MARGIN_SECONDS", -100)
    with monkeypatch.context() as dying:
        dying.setitem(checks.CHALLENGES, "http-01", lambda _: 1 / 0)
        assert site.client.post(challenge["url"], {}).json["status"] == "processing"
    site.ca.restart()
    until(lambda: order.status == "ready")


def test_without_a_resolver_setting_names_resolve_as_the_system_does(site, start_ca):
    settings = f'[validation]\nchallenges = "http-01"\nnetworks = "127.0.0.1"\nhttp_port = {site.web.port}'
    assert solve(site, member(start_ca(settings)).order("localhost"), "http-01")["status"] == "valid"


def test_a_silent_resolver_is_a_dns_problem(site, start_ca, name):
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        client = member(start_ca(validation(f"127.0.0.1:{silent.getsockname()[1]}", timeout=1)))
        assert failure(solve(site, client.order(name), "dns-01")) == "dns"


def test_when_too_many_validations_wait_the_challenge_stays_pending(site, name, monkeypatch):
    order = site.client.order(name)
    monkeypatch.setattr(workers, "MAX_WAITING", 0)
    site.client.post(order.challenge("http-01")["url"], {}).refused("serverInternal", status=503)
    assert order.challenge("http-01")["status"] == "pending"


def test_unknown_members_of_an_answer_are_ignored(site, name):
    order = site.client.order(name)
    challenge = order.challenge("http-01")
    site.web.pages[challenge["token"]] = "chosen"
    answered = order.answer(challenge, keyAuthorization="chosen", status="valid", delivery="http")
    assert failure(answered) == "incorrectResponse"


def test_a_deactivated_authorization_ends_its_order_and_no_other_change_is_taken(site, name):
    order = site.client.order(name)
    url = order.first["authorizations"][0]
    site.client.post(url, {"status": "valid"}).refused("malformed")
    solve(site, order, "http-01")
    member(site.ca).post(url, {"status": "deactivated"}).refused("unauthorized")
    assert order.status == "ready"
    assert site.client.post(url, {"status": "deactivated"}).json["status"] == "deactivated"
    order.finalize(Key().csr(name)).refused("orderNotReady")
    assert all(order.fetch()[key] == order.first[key] for key in ("identifiers", "authorizations"))
