"""Unit tests of agent.core that run unchanged on CPython and on MicroPython. See test_portable.py."""

import asyncio
import json
from binascii import unhexlify
from hashlib import sha256

from agent.core import cbor, timestamps
from agent.core.acme import checks, jws, schedule
from agent.core.acme.notes import Notes
from agent.core.acme.replies import BadReply, Problem, Response
from agent.core.encoding import b64url, b64url_decode
from agent.core.errors import ConfigError, Refused
from agent.core.holder.certificate import Certificate
from agent.core.holder.csr import general_name
from agent.core.holder.dialects import DIALECTS
from agent.core.holder.local import LocalHolder, certified_key
from agent.core.identifiers import split
from hsm import HsmError, der
from hsm.algorithms import algorithm
from hsm.board import BoardBackend

KEY_AUTHORIZATION = "t" * 22 + "." + "p" * 43


def raises(kind, function, *arguments):
    try:
        function(*arguments)
    except kind:
        return True
    return False


def refused(coroutine):
    return raises(Refused, asyncio.run, coroutine)


class Memory:
    record = live = None

    def staged(self):
        return self.record

    def stage(self, record):
        self.record = record

    def commit(self, record, chain):
        self.record, self.live = None, (record, chain)


class Echo:
    def statement(self, key_authorization, key):
        return key_authorization + key.spki


def new_holder(key_type="ml-kem-768", ids=("dns:a.example",)):
    store = Memory()
    return LocalHolder(list(ids), algorithm(key_type), BoardBackend(), store, attester=Echo()), store


def key_of(payload):
    return b64url_decode(json.loads(payload)["popKey"])


def certificate_for(
    spki, not_before=b"260101000000Z", not_after=b"260131000000Z", serial=b"\x87\x65\x43\x21"
):
    validity = der.sequence(
        *[der.element(0x17 if len(t) == 13 else 0x18, t) for t in (not_before, not_after)]
    )
    key_id = der.sequence(der.element(0x80, unhexlify("69885B6B87464041E1B37B847BA0AE2CDE01C8D4")))
    extensions = der.element(0xA3, der.sequence(der.sequence(der.oid("2.5.29.35"), der.element(4, key_id))))
    empty = der.sequence()
    tbs = der.sequence(
        b"\xa0\x03\x02\x01\x02", der.unsigned(serial), empty, empty, validity, empty, spki, extensions
    )
    return der.sequence(tbs, empty, der.bit_string(b""))


def test_base64url_is_unpadded_and_strict():
    assert b64url(bytes((3, 236, 255, 224, 193))) == b"A-z_4ME"  # RFC 7515, appendix C
    assert b64url_decode("A-z_4ME") == b64url_decode("A-z_4MF") == bytes((3, 236, 255, 224, 193))
    for text in ("A-z_4ME=", "A+z/4ME", "A-z 4ME", "A-z\n4ME", "A", "A-\u00e9_4ME"):
        assert raises(ValueError, b64url_decode, text)


def test_the_order_is_written_by_concatenation():
    holder, _ = new_holder("p256", ["dns:a.example", 'permanent-identifier:0"7\\'])
    payload = asyncio.run(holder.begin("pop-01", "short", "aa.bb"))
    assert payload == (
        b'{"identifiers":[{"type":"dns","value":"a.example"},{"type":"permanent-identifier","value":"0\\"7\\\\"},'
        + (b'{"type":"pop","value":""}],"popKey":"' + b64url(key_of(payload)))
        + b'","profile":"short","replaces":"aa.bb"}'
    )
    assert "popKey" not in json.loads(asyncio.run(holder.begin("csr")))


def test_the_caller_cannot_put_anything_else_into_the_order():
    holder, store = new_holder()
    for arguments in (
        ("pk-01", 'x","identifiers":"'),
        ("pk-01", ""),
        ("pk-01", "p" * 65),
        ("pk-01", b"short"),
        ("pk-01", None, 'a.b"'),
        ("pk-01", None, "abc"),
        ("pk-01-05",),
        ("csr",),
        ([],),
    ):
        assert refused(holder.begin(*arguments))
    assert store.record is None


def test_identifiers_outside_their_alphabet_are_refused():
    assert split("hardware-module:007/1.2.3") == ("hardware-module", "007/1.2.3")
    for text in (
        'dns:a"b',
        "dns:A",
        "dns:a..b",
        "dns:a.*.b",
        "dns:" + "a." * 127,
        "ip:g",
        "pop:",
        "a.example",
    ):
        assert raises(ConfigError, split, text)
    for value in ("", "a/b", "a/1.2/3", "a/1", "a/1.02", "a/3.1", "a/1.40", "a\n"):
        assert raises(ConfigError, split, "permanent-identifier:" + value)
    assert raises(ConfigError, split, "hardware-module:007")
    assert raises(ConfigError, split, 'x":a/1.2')
    assert raises(ConfigError, new_holder, "p256", [])
    assert raises(ConfigError, new_holder, "p256", ["dns:A"])


def test_a_holder_does_nothing_without_its_own_order():
    holder, _ = new_holder("p256")
    assert refused(holder.prove(bytes(32)))
    assert refused(holder.attest(KEY_AUTHORIZATION))
    assert refused(holder.csr())
    assert refused(holder.install([certificate_for(der.sequence())]))
    asyncio.run(holder.begin("csr"))
    assert refused(holder.prove(bytes(32)))


def test_a_holder_signs_only_the_prefixed_nonce_and_its_own_hash():
    holder, store = new_holder("p256")
    payload = asyncio.run(holder.begin("pk-01"))
    expected = (
        BoardBackend().open(store.record).sign(b"ACME-pk-01-sig v1:" + bytes(16) + sha256(payload).digest())
    )
    assert asyncio.run(holder.prove(bytes(16))) == expected  # RFC 6979 makes it repeatable
    for nonce in (bytes(15), bytes(129), "n" * 32):
        assert refused(holder.prove(nonce))
    asyncio.run(holder.begin("pop-01"))
    assert refused(holder.prove(bytes(31)))


def test_a_kem_holder_gives_neither_the_secret_nor_a_csr():
    holder, store = new_holder()
    asyncio.run(holder.begin("pk-01"))
    proof = asyncio.run(holder.prove(bytes(1088)))
    assert len(proof) == 32
    assert proof != bytes(BoardBackend().open(store.record).decapsulate(bytes(1088)))
    assert refused(holder.prove(bytes(1087)))
    assert refused(holder.csr())


def test_only_a_key_authorization_is_attested_and_for_the_orders_key():
    holder, _ = new_holder()
    spki = key_of(asyncio.run(holder.begin("pk-01")))
    assert asyncio.run(holder.attest(KEY_AUTHORIZATION)) == KEY_AUTHORIZATION.encode() + spki
    for text in (
        "",
        KEY_AUTHORIZATION[1:],
        KEY_AUTHORIZATION + "p",
        KEY_AUTHORIZATION + ".x",
        "\0" + KEY_AUTHORIZATION,
    ):
        assert refused(holder.attest(text))
    assert refused(holder.attest(KEY_AUTHORIZATION.encode()))
    bare = LocalHolder(["dns:a.example"], algorithm("p256"), BoardBackend(), Memory())
    asyncio.run(bare.begin("pk-01"))
    assert refused(bare.attest(KEY_AUTHORIZATION))


def test_only_a_chain_for_the_staged_key_goes_live():
    holder, store = new_holder("p256")
    spki = key_of(asyncio.run(holder.begin("pk-01")))
    assert key_of(asyncio.run(holder.begin("pop-01"))) == spki
    good, other = certificate_for(spki), certificate_for(spki[:-1] + bytes((spki[-1] ^ 1,)))
    for chain in (
        [other],
        [other, good],
        [],
        [good] * 7,
        [good + b"\0"],
        [good.replace(b"\xa0\3\2\1\2", b"\xa1\3\2\1\2")],
        [good[:-1]],
        ["text"],
        good,
        [b"\x30\0"],
    ):
        assert refused(holder.install(chain))
    assert store.live is None
    asyncio.run(holder.install([good, other]))
    assert store.live[1] == [good, other]
    assert refused(holder.install([good]))
    assert refused(holder.prove(bytes(32)))
    assert key_of(asyncio.run(holder.begin("pk-01"))) != spki


def test_a_staged_key_of_another_type_is_replaced():
    holder, store = new_holder("p256")
    store.record = BoardBackend().record(BoardBackend().generate(algorithm("ml-kem-512")))
    assert len(key_of(asyncio.run(holder.begin("pk-01")))) == 91


def test_a_staged_key_that_will_not_open_is_replaced_unless_its_token_is_away():
    class Away(HsmError):
        exit_status = 75

    class Token(BoardBackend):
        def open(self, record):
            raise Away("the token is away")

    holder, store = new_holder("p256")
    store.record = b"damaged"
    spki, record = key_of(asyncio.run(holder.begin("pk-01"))), store.record
    assert BoardBackend().open(record).spki == spki
    holder = LocalHolder(["dns:a.example"], algorithm("p256"), Token(), store)
    assert raises(Away, asyncio.run, holder.begin("pk-01"))
    assert store.record == record


def test_a_chain_has_a_largest_size():
    holder, store = new_holder("p256")
    good = certificate_for(key_of(asyncio.run(holder.begin("pk-01"))))
    assert refused(holder.install([good, der.sequence(bytes(256 * 1024))]))
    assert store.live is None


def test_general_names():
    assert general_name("ip", "192.0.2.1") == unhexlify("8704c0000201")
    assert general_name("ip", "2001:db8::1") == unhexlify("871020010db8" + "00" * 11 + "01")
    assert general_name("ip", "::ffff:192.0.2.1") == unhexlify("8710" + "00" * 10 + "ffffc0000201")
    assert general_name("permanent-identifier", "07") == unhexlify("a01206082b06010505070803a00630040c023037")
    assert general_name("hardware-module", "07/1.2") == unhexlify(
        "a01506082b06010505070804a009300706012a04023037"
    )


def test_a_jws_carries_the_payload_untouched():
    key = BoardBackend().generate(algorithm("p256"))
    message = json.loads(jws.signed(key, "https://ca.example/a", b'{ "b":1,  "a":2}', "n", None))
    header = json.loads(b64url_decode(message["protected"]))
    assert b64url_decode(message["payload"]) == b'{ "b":1,  "a":2}'
    assert (header["alg"], header["nonce"], header["url"], "kid" in header) == (
        "ES256",
        "n",
        "https://ca.example/a",
        False,
    )
    assert b64url_decode(header["jwk"]["x"]) + b64url_decode(header["jwk"]["y"]) == key.spki[-64:]
    assert raises(ConfigError, jws.jwk, BoardBackend().generate(algorithm("ml-kem-512")))


def test_challenges_are_checked_for_the_key_type():
    holder, _ = new_holder()
    declared = checks.Declared(DIALECTS["pk-01"], holder.algorithm, asyncio.run(holder.begin("pk-01")))
    ciphertext = b64url(bytes(1088)).decode()
    assert checks.challenge_input(declared, {"challenge_ciphertext": ciphertext}) == bytes(1088)
    for more in (
        {"kdf_version": 2},
        {"kdf_version": True},
        {"popNonce": "AAAA"},
        {"challenge_ciphertext": "AAAA"},
    ):
        challenge = {"challenge_ciphertext": ciphertext}
        challenge.update(more)
        assert raises(BadReply, checks.challenge_input, declared, challenge)


def test_a_problem_keeps_its_subproblems_and_loses_control_characters():
    prefix = "urn:ietf:params:acme:error:"
    about = {"type": prefix + "caa", "detail": "no", "identifier": {"type": "dns", "value": "a.example"}}
    problem = Problem(
        "refused", {"type": prefix + "compound", "detail": "a\x1b[2J\nb", "subproblems": [about, 7]}
    )
    assert problem.kind == "compound"
    assert str(problem) == "refused: a?[2J b (compound); a.example: no (caa); the CA gave no reason"
    assert str(Problem("refused", {"type": about["type"], "detail": "no", "subproblems": [about]})) == (
        "refused: a.example: no (caa)"
    )


def test_links_are_found_by_relation():
    header = (
        '<https://a/1>;rel="index", <https://a/2,3>; title="x"; rel="alternate",<https://a/4>;rel=alternate'
    )
    assert Response(200, {"link": header}, b"").links("alternate") == ["https://a/2,3", "https://a/4"]
    assert raises(BadReply, Response(200, {}, b"").location)


def test_times():
    assert timestamps.from_http_date("Sun, 06 Nov 1994 08:49:37 GMT") == 784111777
    assert timestamps.from_rfc3339("1996-12-19T16:39:57.52-08:00") == 851042397
    assert timestamps.from_rfc3339("2100-03-01T00:00:00Z") == 4107542400
    for text in ("", "2026-13-01T00:00:00Z", "2026-01-01T00:00:00", "2026-01-01T00:00:0xZ"):
        assert raises(ValueError, timestamps.from_rfc3339, text)


def test_a_certificate_has_the_identifier_of_rfc_9773():
    encoded = certificate_for(der.sequence(b"\x05\0"), not_after=b"20510101000000Z")
    certificate = Certificate(encoded)
    assert certificate.identifier == "aYhba4dGQEHhs3uEe6CuLN4ByNQ.AIdlQyE"  # section 4.1
    assert (certificate.not_before, certificate.not_after) == (1767225600, 2556144000)
    assert certified_key(encoded) == b"\x30\x02\x05\0"
    assert raises(ValueError, Certificate, der.sequence(der.sequence()))


def test_renewals_spread_over_a_tenth_of_any_lifetime():
    for not_after in (b"260101001000Z", b"260131000000Z", b"360101000000Z"):
        shares = []
        for serial in range(1, 60):
            certificate = Certificate(
                certificate_for(der.sequence(), not_after=not_after, serial=bytes((serial,)))
            )
            moment = schedule.renewal_time(certificate, None) - certificate.not_before
            shares.append(100 * moment // (certificate.not_after - certificate.not_before))
        assert sorted(set(shares)) == list(range(60, 70))


def test_a_window_is_followed_but_not_past_expiry_nor_into_a_loop():
    certificate = Certificate(certificate_for(der.sequence()))
    start, end = certificate.not_before, certificate.not_after
    assert start + 100 <= schedule.renewal_time(certificate, (start + 100, start + 200)) <= start + 200
    assert schedule.renewal_time(certificate, (end + 100, end + 200)) < end - 86400
    assert schedule.renewal_time(certificate, (0, 1), received=start) == start + 3600


def test_retries_back_off_within_the_lifetime_and_after_what_the_ca_asks():
    delays = [schedule.retry_delay(n, 90 * 86400, b"device") for n in (1, 3, 5, 7, 1000)]
    assert delays == sorted(delays)
    assert (30 <= delays[0] <= 60, 3 * 3600 <= delays[-1] <= 6 * 3600) == (True, True)
    assert schedule.retry_delay(29, 600, b"device") <= 20
    assert schedule.retry_delay(1, 600, b"device", 5000) >= 5000


def test_a_ten_minute_certificate_does_not_hammer_a_ca_that_keeps_refusing():
    waited = failures = 0
    while waited < 365 * 86400:
        failures += 1
        delay = schedule.retry_delay(failures, 600, b"device")
        assert delay <= max(20, waited // 8)  # so it is soon back after any outage
        waited += delay
    assert failures < 2500


def test_a_certificate_whose_identifier_could_not_be_sent_has_none():
    assert Certificate(certificate_for(der.sequence(), serial=b"\1" * 120)).identifier is None


def test_cbor_matches_the_examples_of_rfc_8949():
    for value, encoded in (
        (1000000, "1a000f4240"),
        (-1000, "3903e7"),
        ("\u00fc", "62c3bc"),
        ([1, [True, False, None], b"\1"], "830183f5f4f64101"),
        ({"b": [2, 3], "a": 1}, "a26161016162820203"),
    ):
        assert cbor.dumps(value) == unhexlify(encoded)
        assert cbor.loads(unhexlify(encoded)) == value
    for encoded in (
        "",
        "0000",
        "5affffffff",
        "9affffffff",
        "81" * 9 + "00",
        "a200000000",
        "a1f400",
        "61ff",
        "f7",
        "9f",
    ):
        assert raises(ValueError, cbor.loads, unhexlify(encoded))
    assert raises(ValueError, cbor.dumps, 1 << 32)
    assert raises(ValueError, cbor.dumps, 1.5)


def test_notes_are_saved_only_when_they_change():
    saved = []
    notes = Notes()
    notes.save = lambda: saved.append(dict(notes.values))
    for changes in ({"a": 1}, {"a": 1, "b": None}, {"a": None}):
        notes.set(**changes)
    assert saved == [{"a": 1}, {}]
