"""The device's end, against a gateway that may be dishonest, keyless or a recording."""

import hashlib
import hmac
import json
import os
import random

import cbor2
import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from cryptography.hazmat.primitives.serialization import load_der_public_key

from agent.core.link.responder import Responder
from agent.simulator.memory import MemoryDevice
from hsm.algorithms import algorithm
from hsm.backends import open_backend
from tests.support.link import LAST, LOST, MORE, NEXT, Caller, Lost, frame_in, key_of, line, shell_certificate

KEY = bytes(range(32))
NAME = "dns:pump.example"
AUTHORIZATION = "t" * 22 + "." + "k" * 43
UNKNOWN, REFUSED, FAILED = 1, 2, 3


def plug_in(key_type="ml-kem-768", buffer=256):
    device = MemoryDevice([NAME], key_type, open_backend(None), lambda spki: [spki])
    return device, Responder(device, b"identity", KEY, buffer)


def stored(device):
    return device.staged(), device.chain()


def enroll(caller):
    chain = [shell_certificate(key_of(caller.ask("begin", "pk-01")[1])), shell_certificate(b"\x30\0")]
    assert caller.install(chain) == {}
    return chain


@pytest.mark.parametrize("buffer", [64, 256])
def test_a_chain_is_installed_and_read_back_in_lines_that_fit_the_buffer(buffer):
    _, responder = plug_in(buffer=buffer)
    caller = Caller(responder, KEY)
    assert caller.is_authentic
    assert caller.ask("status") == {1: "ml-kem-768", 2: True}
    chain = enroll(caller)
    digest = hashlib.sha256(b"".join(chain)).digest()
    assert caller.ask("status") == {1: "ml-kem-768", 2: True, 3: 2, 4: digest}
    assert [caller.ask("chain", index)[1] for index in range(2)] == chain
    assert max(map(len, caller.lines[::2])) == buffer


def test_a_repeated_frame_gets_the_same_answer_and_nothing_is_done_twice():
    device, responder = plug_in()
    commits, commit = [], device.commit
    device.commit = lambda *pair: commits.append(commit(*pair))
    caller = Caller(responder, KEY)
    write = caller.write

    def write_thrice(text):
        answers = {write(text), write(text), write(text + text)}
        assert len(answers) == 1
        return answers.pop()

    caller.write = write_thrice
    enroll(caller)
    assert len(commits) == 1
    assert device.error is None


def test_unknown_members_are_ignored_and_an_unknown_request_leaves_the_session_usable():
    caller = Caller(plug_in()[1], KEY)
    assert caller.ask("status", later=[1, {"a": None}])[1] == "ml-kem-768"
    assert caller.ask("provision", b"other settings")[0] == UNKNOWN
    assert caller.ask("status")[1] == "ml-kem-768"


@pytest.mark.parametrize(
    "arguments",
    [
        ("pk-01", 'x","identifiers":[{"type":"dns","value":"bank.example"}],"y":"'),
        ("pk-01", None, 'a.b","identifiers":[],"c":"'),
        ("pk-01", ["dns:bank.example"]),
        ("pk-01-05",),
        ({"identifiers": ["dns:bank.example"]},),
    ],
)
def test_a_gateway_cannot_write_another_name_into_the_order(arguments):
    device, responder = plug_in()
    caller = Caller(responder, KEY)
    assert caller.ask("begin", *arguments)[0] == REFUSED
    assert stored(device) == (None, [])
    order = json.loads(caller.ask("begin", "pk-01", identifiers=["dns:bank.example"])[1])
    assert order["identifiers"] == [{"type": "dns", "value": "pump.example"}]


def test_a_proof_is_for_the_devices_own_order_and_no_reply_holds_the_shared_secret():
    caller = Caller(plug_in()[1], KEY)
    assert caller.ask("prove", bytes(1088))[0] == REFUSED
    order = caller.ask("begin", "pk-01")[1]
    secret, ciphertext = load_der_public_key(key_of(order)).encapsulate()
    mac_key = HKDF(hashes.SHA256(), 32, None, b"ACME-pk-01-KEM v1").derive(secret)
    other = hashlib.sha256(order.replace(b"pump", b"bank")).digest()
    proof = hmac.digest(mac_key, hashlib.sha256(order).digest(), "sha256")
    assert caller.ask("prove", ciphertext, other, other) == {1: proof}
    assert caller.ask("decapsulate", ciphertext)[0] == UNKNOWN
    said = b"".join(frame_in(text)[2] for text in caller.lines[1::2])
    assert secret not in said
    assert mac_key not in said


def test_a_gateway_gets_no_signature_over_bytes_of_its_choice():
    caller = Caller(plug_in("p256")[1], KEY)
    order, chosen = caller.ask("begin", "pk-01")[1], b"pay the bearer one thousand"
    raw = caller.ask("prove", chosen)[1]
    signature = utils.encode_dss_signature(int.from_bytes(raw[:32]), int.from_bytes(raw[32:]))
    key, scheme = load_der_public_key(key_of(order)), ec.ECDSA(hashes.SHA256())
    key.verify(signature, b"ACME-pk-01-sig v1:" + chosen + hashlib.sha256(order).digest(), scheme)
    with pytest.raises(InvalidSignature):
        key.verify(signature, chosen, scheme)
    assert caller.ask("attest", chosen.decode())[0] == REFUSED
    assert cbor2.loads(caller.ask("attest", AUTHORIZATION)[1])["fmt"] == "packed"
    assert chosen not in caller.ask("csr", chosen)[1]


def test_a_chain_for_another_key_is_refused_and_that_becomes_the_last_error():
    device, responder = plug_in()
    caller = Caller(responder, KEY)
    live = enroll(caller)
    caller.ask("begin", "pk-01")
    theirs = open_backend(None).generate(algorithm("ml-kem-768")).spki
    assert caller.install([shell_certificate(theirs)]) == {
        0: REFUSED,
        1: "the certificate is for another key",
    }
    assert device.chain() == live
    assert caller.ask("status")[5] == "the certificate is for another key"
    enroll(caller)
    assert 5 not in caller.ask("status")


@pytest.mark.parametrize(("index", "count"), [(1, 2), (0, 7), (0, 0), (-1, 0)])
def test_a_chain_that_is_too_long_or_out_of_order_is_refused(index, count):
    device, responder = plug_in()
    caller = Caller(responder, KEY)
    leaf = shell_certificate(key_of(caller.ask("begin", "pk-01")[1]))
    assert caller.ask("install", index, count, leaf)[0] == REFUSED
    assert device.chain() == []


def test_a_gateway_without_the_link_key_changes_nothing():
    device, responder = plug_in()
    for request in [("begin", "pk-01"), ("status",)]:
        caller = Caller(responder, os.urandom(32))
        assert not caller.is_authentic
        assert not responder.is_authenticated()
        with pytest.raises(Lost):
            caller.ask(*request)
        assert not responder.is_authenticated()
    assert (*stored(device), device.error) == (None, [], None)


def test_a_recording_of_a_real_gateway_changes_nothing():
    device, responder = plug_in()
    caller = Caller(responder, KEY)
    live = enroll(caller)
    answers = [frame_in(caller.write(text))[0] for text in caller.lines[::2]]
    assert set(answers[1:]) == {LOST}
    assert stored(device) == (None, live)


@pytest.mark.parametrize("trick", ["replay", "reflect", "alter"])
def test_a_message_that_is_replayed_reflected_or_altered_ends_the_session(trick):
    device, responder = plug_in()
    caller = Caller(responder, KEY)
    first = caller.seal(cbor2.dumps({0: "status"}))
    reply = caller.send(first)
    caller.count += 1
    altered = caller.seal(cbor2.dumps({0: "begin", 1: "pk-02"})).replace(b"pk-02", b"pk-01")
    with pytest.raises(Lost):
        caller.send({"replay": first, "reflect": reply, "alter": altered}[trick])
    assert not responder.is_authenticated()
    assert stored(device) == (None, [])


def test_a_message_is_dropped_as_soon_as_it_passes_the_devices_limit():
    caller = Caller(plug_in()[1], KEY)
    chunk, limit = caller.greeting[4], caller.greeting[5]
    for _ in range(limit // chunk):
        assert caller.exchange(MORE, bytes(chunk))[0] == NEXT
    with pytest.raises(Lost):
        caller.exchange(MORE, bytes(chunk))


def test_a_frame_out_of_sequence_ends_the_session():
    caller = Caller(plug_in()[1], KEY)
    caller.sequence += 1
    with pytest.raises(Lost):
        caller.ask("status")


def test_a_surprise_is_reported_by_its_class_alone_because_its_text_might_hold_a_secret():
    device, responder = plug_in()

    def fail(record):
        raise KeyError(record)

    device.stage = fail
    assert Caller(responder, KEY).ask("begin", "pk-01") == {0: FAILED, 1: "KeyError"}


@pytest.mark.parametrize("seed", range(10))
def test_random_frames_and_requests_never_break_the_device(seed):
    chance, (device, responder) = random.Random(seed), plug_in("p256")
    caller = Caller(responder, KEY)
    values = [None, 0, 1, -1, True, "pk-01", "csr", b"", b"\x30\0", [], {}, AUTHORIZATION, bytes(32)]
    for _ in range(100):
        verb = chance.choice(["status", "chain", "begin", "prove", "attest", "csr", "install", 7, []])
        assert isinstance(caller.ask(verb, *chance.choices(values, k=3)), dict)
    for sequence in range(200):
        text = line(b"#>", chance.randrange(6), sequence, chance.randbytes(chance.choice([0, 5, 16, 183])))
        assert frame_in(caller.write(text))[0] in (MORE, LAST, NEXT, LOST)
    assert device.chain() == []
    enroll(Caller(responder, KEY))


def two_keys():
    device = MemoryDevice([NAME], ("p256", "ml-kem-768"), open_backend(None), None)
    return device, Caller(Responder(device, b"identity", KEY, 256), KEY)


def test_a_request_is_for_the_first_key_unless_it_names_the_second():
    device, caller = two_keys()
    assert caller.ask("status") == {1: "p256", 2: False, 6: [{1: "ml-kem-768"}]}
    first, second = (key_of(caller.ask("begin", "pk-01", None, None, index)[1]) for index in (0, 1))
    assert caller.ask("install", 0, 1, shell_certificate(first), 1)[0] == REFUSED
    leaf = shell_certificate(second)
    assert caller.ask("install", 0, 1, leaf, 1) == {}
    assert caller.ask("status")[6] == [{1: "ml-kem-768", 3: 1, 4: hashlib.sha256(leaf).digest()}]
    assert (caller.ask("chain", 0, None, None, 1)[1], device.chain()) == (leaf, [])
    assert {caller.ask("chain", 0, None, None, index)[0] for index in (2, -1, "1")} == {REFUSED}


def test_a_gateway_can_have_the_staged_key_replaced_but_not_the_live_one():
    device, caller = two_keys()
    chain, live = enroll(caller), device.key().spki
    keys = [key_of(caller.ask("begin", "pk-01", None, None, 0, anew)[1]) for anew in (False, False, True)]
    assert keys[0] == keys[1] != keys[2]
    assert (device.chain(), device.key().spki) == (chain, live)


@pytest.mark.parametrize("verb", ["decrypt", "decapsulate", "sign", "tls_context"])
def test_no_request_uses_a_key_for_the_application(verb):
    assert two_keys()[1].ask(verb, bytes(1200), None, None, 1)[0] == UNKNOWN
