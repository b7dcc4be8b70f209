"""RFC 8555 section 6: transport, JWS, nonces and errors."""

import email.utils
import json

import pytest

from tests.support.ca_client import Client, Key, b64, member


def send(client, url, document):
    return client.http("POST", url, json.dumps(document).encode())


def test_directory_lists_the_resources_and_what_the_ca_supports(ca, client):
    directory = client.directory
    assert {
        "newNonce",
        "newAccount",
        "newOrder",
        "revokeCert",
        "keyChange",
        "renewalInfo",
    } <= directory.keys()
    assert "newAuthz" not in directory
    assert directory["meta"]["popSupported"] is True
    assert directory["meta"]["externalAccountRequired"] is True
    assert client.post(ca.url).json == directory


def test_new_nonce_answers_head_with_200_and_get_with_204(client):
    head, get = (client.http(method, client.directory["newNonce"]) for method in ("HEAD", "GET"))
    assert (head.status, get.status) == (200, 204)
    assert head.headers["Cache-Control"] == get.headers["Cache-Control"] == "no-store"
    assert head.headers["Replay-Nonce"] != get.headers["Replay-Nonce"]
    assert len(get.headers["Replay-Nonce"]) >= 22
    assert client.post(client.directory["newNonce"]).status == 204


def test_every_reply_to_a_post_has_a_nonce_and_the_index_link(ca, client):
    for response in (client.post(client.kid), client.post(client.kid, b"{")):
        assert response.headers["Replay-Nonce"]
        assert f'<{ca.url}>;rel="index"' in response.headers.get_all("Link")
        assert response.headers["Access-Control-Allow-Origin"] == "*"


def test_a_replayed_request_is_refused_with_a_nonce_that_works(client):
    request = client.signed(client.kid)
    assert send(client, client.kid, request).status == 200
    replay = send(client, client.kid, request)
    replay.refused("badNonce", status=400)
    assert client.post(client.kid, nonce=replay.headers["Replay-Nonce"]).status == 200


def test_a_request_that_fails_has_still_spent_its_nonce(client):
    request = client.signed(client.kid)
    send(client, client.kid, request | {"signature": b64(bytes(64))}).refused("malformed", "signature")
    send(client, client.kid, request).refused("badNonce")


@pytest.mark.parametrize(
    ("header", "problem"),
    [
        ({"nonce": None}, "badNonce"),
        ({"nonce": b64(bytes(33))}, "badNonce"),
        ({"nonce": ""}, "badNonce"),
        ({"nonce": "not base64!"}, "malformed"),
        ({"nonce": 7}, "malformed"),
        ({"url": None}, "malformed"),
        ({"url": "https://other.example/new-order"}, "unauthorized"),
        ({"alg": None}, "malformed"),
        ({"alg": "ES384"}, "malformed"),
        ({"kid": None}, "malformed"),
        ({"kid": ["x"]}, "malformed"),
        ({"kid": "https://127.0.0.1/account/" + "A" * 22}, "accountDoesNotExist"),
        ({"kid": "nothing"}, "accountDoesNotExist"),
        ({"jwk": Key().jwk}, "malformed"),
        ({"jwk": Key().jwk, "kid": None}, "malformed"),
        ({"crit": ["b64"], "b64": False}, "malformed"),
    ],
)
def test_a_wrong_protected_header_is_refused(client, header, problem):
    client.post(client.kid, **header).refused(problem)


@pytest.mark.parametrize("alg", ["none", "HS256", "ES256K"])
def test_an_unsupported_algorithm_is_refused_with_the_list_of_supported_ones(client, alg):
    assert (
        "ES256" in client.post(client.kid, alg=alg).refused("badSignatureAlgorithm", status=400)["algorithms"]
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda request: request | {"header": {}},
        lambda request: {"payload": request["payload"], "signatures": [request]},
        lambda request: {"protected": request["protected"], "signature": request["signature"]},
        lambda request: request | {"signature": request["signature"] + "=="},
        lambda request: request | {"signature": b64(Key().sign(b""))},
        lambda request: request | {"payload": b64(b"{}")},
        lambda request: ".".join(request.values()),
    ],
    ids=["unprotected", "general", "detached", "padded", "forged", "altered", "compact"],
)
def test_a_jws_in_any_other_form_is_refused(client, change):
    send(client, client.kid, change(client.signed(client.kid))).refused("malformed")


def test_new_account_takes_a_jwk_and_no_kid(client):
    client.post(client.directory["newAccount"], {}).refused("malformed", "jwk")


@pytest.mark.parametrize(
    "payload",
    [b"[]", b'{"a":NaN}', b'{"a":1,"a":1}', b"\xef\xbb\xbf{}", "{}".encode("utf-16"), b"[" * 40000],
    ids=["list", "nan", "duplicate", "bom", "utf-16", "deep"],
)
def test_a_payload_with_no_single_meaning_is_refused(client, payload):
    client.post(client.kid, payload).refused("malformed")


def test_json_may_be_sixteen_deep_and_no_more(client):
    assert client.post(client.kid, b'{"a":' + b"[" * 15 + b"]" * 15 + b"}").status == 200
    client.post(client.kid, b'{"a":' + b"[" * 16 + b"]" * 16 + b"}").refused("malformed", "nested")


def test_the_content_type_must_be_jose(client):
    request = json.dumps(client.signed(client.kid)).encode()
    client.http("POST", client.kid, request, "application/json").refused("malformed", status=415)


def test_a_plain_get_of_a_private_resource_is_405(client, name):
    order = client.order(name)
    for url in (client.kid, order.url, order.first["authorizations"][0], order.first["finalize"]):
        client.http("GET", url).refused("malformed", status=405)


def test_unknown_resources_are_404(ca, client, name):
    base, order = ca.url.removesuffix("/directory"), client.order(name).url
    for url in (
        f"{base}/x",
        f"{base}/order/{'A' * 22}",
        f"{order}/1",
        f"{order}/0/dns-01",
        f"{base}/attestation/x",
    ):
        client.post(url).refused("malformed", status=404)
    client.post(f"{base}/certificate/{'0' * 32}").refused("malformed", status=404)


def test_another_account_can_neither_see_nor_touch_an_order(ca, client, name):
    order, stranger = client.order(name, key=Key()), member(ca, "*")
    challenge = order.challenge()
    for url in (
        client.kid,
        f"{client.kid}/orders",
        order.url,
        order.first["authorizations"][0],
        challenge["url"],
    ):
        stranger.post(url).refused("unauthorized")
    stranger.post(challenge["url"], {"proof": b64(order.key.prove(challenge, order.raw))}).refused(
        "unauthorized"
    )
    order.prove_all()
    stranger.post(order.first["finalize"], {}).refused("unauthorized")
    stranger.post(order.finalize().json["certificate"]).refused("unauthorized")


def test_an_order_takes_only_post_as_get(client, name):
    client.post(client.order(name).url, {}).refused("malformed", "POST-as-GET")


@pytest.mark.parametrize("kind", ["p256", "p384", "p521", "ed25519", "rsa2048"])
def test_account_keys_of_each_type_work(ca, kind, name):
    assert member(ca, name, key=Key(kind)).enroll(name)


@pytest.mark.parametrize(
    "jwk",
    [
        {"kty": "oct", "k": "AAAA"},
        Key().jwk | {"y": b64(bytes(32))},
        Key().jwk | {"x": "AA"},
        Key().jwk | {"d": "AA"},
        {"kty": "RSA", "e": "AQAB", "n": b64(b"\xff" * 128)},
        {"kty": "RSA", "e": "Aw", "n": b64(b"\xff" * 256)},
        {"kty": "RSA", "e": "AQAB", "n": b64(b"\0" + b"\xff" * 256)},
        {"kty": "RSA", "e": "", "n": ""},
        {"kty": "OKP", "crv": "Ed25519", "x": b64(b"\1" + bytes(31))},
    ],
    ids=["secret", "off-curve", "short", "private", "rsa1024", "e=3", "leading-zero", "empty", "identity"],
)
def test_an_unsound_account_key_is_refused(ca, jwk):
    client = Client(ca.url, ca.root)
    client.post(client.directory["newAccount"], {}, jwk=jwk).refused("badPublicKey")


def test_a_foreign_host_header_does_not_get_into_urls(ca, client):
    assert client.http("GET", ca.url, headers={"Host": "other.example"}).json == client.directory
    forwarded = client.http("GET", ca.url, headers={"Host": "127.0.0.1:9443"}).json
    assert forwarded["newOrder"].startswith("https://127.0.0.1:9443/")


def test_the_date_header_follows_the_clock_of_the_ca(start_ca, clock):
    ca = start_ca(clock=clock)
    clock.now += 10**8
    date = Client(ca.url, ca.root).http("GET", ca.url).headers.get_all("Date")
    assert [email.utils.parsedate_to_datetime(each).timestamp() for each in date] == [clock.now]
