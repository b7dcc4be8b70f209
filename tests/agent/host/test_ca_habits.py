"""What other CAs do, done to the replies of ours."""

import json
from urllib.parse import urljoin

import pytest
from cryptography import x509
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.core.acme.replies import BadReply, Problem, Response, resolve
from agent.core.encoding import b64url_decode
from agent.core.errors import EnrollError, TryLater
from agent.host import generate_key
from tests.support.agent import Agent, problem, with_account
from tests.support.ca import validation
from tests.support.certificates import Issuer, leaf_like, pem


def answer(wire, reply):
    """`reply(exchange)` is a response, or None to let the CA answer."""
    wire.before = lambda exchange: setattr(exchange, "response", reply(exchange))


def header(exchange):
    return json.loads(b64url_decode(exchange.jws["protected"])) if exchange.jws else {}


def test_the_account_key_is_the_same_text_in_the_header_and_in_the_binding(agent, wire):
    agent.enroll()
    (made,) = [exchange for exchange in wire.log if b"externalAccountBinding" in (exchange.payload or b"")]
    bound = b64url_decode(json.loads(made.payload)["externalAccountBinding"]["payload"])
    assert b'"jwk":' + bound in b64url_decode(made.jws["protected"])


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_a_directory_that_has_moved_is_followed(agent, ca, wire, status):
    old = ca.url.replace("/directory", "/acme/v1")
    answer(wire, lambda e: Response(status, {"location": "../directory"}, b"") if e.url == old else None)
    assert agent.enroll(ca=old)
    assert agent.renew(force=True)


@pytest.mark.parametrize(
    ("target", "reason"), [("http://127.0.0.1:1/directory", "not https"), ("/directory", "keeps redirecting")]
)
def test_a_redirect_to_plain_http_or_in_a_circle_is_refused(agent, wire, target, reason):
    answer(wire, lambda _: Response(301, {"location": target}, b""))
    with pytest.raises(BadReply, match=reason):
        agent.enroll()
    assert all(exchange.url.startswith("https://") for exchange in wire.log)


def test_a_signed_request_is_not_sent_on(agent, wire):
    answer(wire, lambda e: Response(307, {"location": "/elsewhere"}, b"") if e.jws else None)
    with pytest.raises(Problem, match="HTTP 307"):
        agent.enroll()
    assert not [exchange for exchange in wire.log if "elsewhere" in exchange.url]


def test_relative_locations_are_resolved(agent, ca, wire):
    def shorten(exchange):
        headers = exchange.response.headers
        if "location" in headers:
            headers["location"] = headers["location"].removeprefix(ca.url.removesuffix("/directory"))

    wire.after = shorten
    assert agent.enroll()


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.sampled_from(["https://a", "https://a/", "https://a/b/c/d?q"]),
    st.sampled_from(["", "/", "//g/"]),
    st.lists(st.sampled_from(["..", ".", "g", "h.i"]), max_size=4),
    st.sampled_from(["", "?y", "?y/../z"]),
)
def test_references_resolve_as_the_standard_library_resolves_them(base, start, segments, query):
    reference = start + "/".join(each for each in segments if start != "//g/" or "." not in each) + query
    assert resolve(base, reference) == urljoin(base, reference)


@pytest.fixture
def challenged(start_ca, tmp_path, name, wire):
    """An agent whose http-01 challenge stays as `state(number of looks at it)` says."""

    def make(state):
        (tmp_path / "www").mkdir()
        ca, looks = start_ca(validation("127.0.0.1:1", ["http-01"])), []

        def reply(exchange):
            offered = [c["url"] for each in wire.log for c in each.document.get("challenges") or ()]
            if exchange.url in offered:
                looks.append(exchange)
                return Response(200, {}, json.dumps(state(len(looks))).encode())
            return None

        answer(wire, reply)
        wire.after = lambda exchange: exchange.response.headers.update({"retry-after": "30"})
        return Agent(tmp_path / "state", ca, id=[name], webroot=tmp_path / "www", proof="csr")

    return make


REFUSED = {"type": "urn:ietf:params:acme:error:connection", "detail": "port 80 is shut"}


def test_an_error_that_appears_later_on_a_pending_challenge_ends_the_wait(challenged):
    agent = challenged(lambda looks: {"status": "pending", "error": REFUSED if looks > 1 else None})
    with pytest.raises(Problem, match="port 80 is shut"):
        agent.enroll()
    assert agent.clock.slept == []


def test_the_error_of_a_challenge_that_the_ca_retries_is_shown_once_and_waited_out(challenged, caplog):
    agent = challenged(lambda _: {"status": "processing", "error": REFUSED})
    with pytest.raises(TryLater, match=r"still pending at the CA: .*port 80 is shut"):
        agent.enroll()
    assert caplog.text.count("port 80 is shut") == 1


@pytest.mark.parametrize("none", [None, []])
def test_an_order_without_challenges_says_so_and_is_kept_for_approval(challenged, wire, none):
    agent = challenged(None)
    wire.rewrite("challenges", lambda authorization: authorization.update(challenges=none))
    for _ in range(2):
        with pytest.raises(EnrollError, match="offers no challenge"):
            agent.enroll()
    assert (len(wire.sent("newOrder")), agent.clock.slept) == (1, [])


def test_a_name_that_the_ca_adds_is_named_and_costs_one_certificate(agent, wire, name):
    issuer = Issuer("Another CA")

    def add_www(exchange):
        if exchange.response.body.startswith(b"-----BEGIN"):
            leaf = leaf_like(exchange.response.body, issuer, names=[name, f"WWW.{name}"])
            exchange.response.body = pem(leaf, issuer.certificate)

    wire.after = add_www
    for _ in range(2):
        with pytest.raises(BadReply, match=rf"not asked for: www.{name}.\n.*--accept-name www.{name}"):
            agent.enroll()
    with pytest.raises(BadReply, match="not asked for"):
        agent.enroll(accept_name=[f"ftp.{name}"])
    assert agent.live_files() == {}
    assert agent.enroll(accept_name=[f"www.{name}"])
    assert len(wire.sent("newOrder")) == 1
    assert agent.renew(force=True)


def test_a_ca_that_wants_a_common_name_gets_one_on_request(agent, wire, name):
    def subject(exchange):
        return x509.load_der_x509_csr(b64url_decode(json.loads(exchange.payload)["csr"])).subject

    answer(wire, lambda e: problem(400, "badCSR") if e.kind == "csr" and not subject(e) else None)
    names = [f"{'a' * 60}.{name}", name]
    with pytest.raises(Problem, match="pass --common-name"):
        agent.enroll(proof="csr", id=names)
    assert agent.enroll(proof="csr", id=names, common_name=True)
    assert agent.renew(force=True)
    assert subject(wire.sent("csr")[-1]).rfc4514_string() == f"CN={name}"
    with pytest.raises(EnrollError, match="at most 64 characters"):
        agent.wanted(id=names[:1], common_name=True)


@pytest.fixture
def only_rs256(wire):
    refusal = problem(400, "badSignatureAlgorithm")
    answer(wire, lambda exchange: None if header(exchange).get("alg", "RS256") == "RS256" else refusal)


@pytest.mark.usefixtures("only_rs256")
def test_a_ca_that_takes_only_rs256_gets_an_rsa_key_and_another_at_a_rollover(agent):
    assert agent.enroll()
    with_account(agent, lambda connection: connection.roll_over(None))
    assert agent.renew(force=True)


@pytest.mark.usefixtures("only_rs256")
def test_an_account_key_that_the_user_chose_is_not_replaced(agent, tmp_path):
    generate_key("p256", tmp_path / "account.pem")
    with pytest.raises(Problem, match="Pass an RSA key with --account-key"):
        agent.enroll(account_key=str(tmp_path / "account.pem"))


def test_an_account_that_exists_keeps_its_key_whatever_the_ca_says_of_it(agent, wire):
    agent.enroll()
    answer(wire, lambda exchange: problem(400, "badSignatureAlgorithm") if exchange.jws else None)
    with pytest.raises(Problem):
        agent.renew(force=True)
    wire.before = None
    assert agent.renew(force=True)
