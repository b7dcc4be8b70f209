"""For each parser that we wrote: inputs to start from, and what must hold for any input at all."""

import contextlib
import hashlib

import cbor2
from asn1crypto import parser as asn1

from agent.core import cbor
from agent.core.holder.certificate import Certificate, chain_from_pem
from agent.core.holder.local import certified_key
from agent.core.link import frames
from authority.acme.email_replies import block
from authority.attestation import structures
from firmware_shims.net.http import MAX_BODY, Reply
from hsm import der
from hsm.errors import BadInput
from hsm.pkcs11 import uri
from hsm.userfiles.mail import BadMail, Mail
from hsm.userfiles.pem import to_pem
from tests.fuzz.file_targets import FILE_TARGETS
from tests.fuzz.peer_targets import PEER_TARGETS

# The generator of P-256.
X = bytes.fromhex("6b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c296")
Y = bytes.fromhex("4fe342e2fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5")


def pieces(data):
    """The input in pieces of a size that the input chooses."""
    size = 1 + sum(data[:3]) % 17
    return [data[at : at + size] for at in range(0, len(data), size)]


def check_frames(data):
    """However the bytes arrive, the same frames come out; and noise costs no frame that follows it."""
    whole, split = frames.Parser(frames.TO_DEVICE, 64), frames.Parser(frames.TO_DEVICE, 64)
    found = whole.feed(data)
    assert found == [frame for piece in pieces(data) for frame in split.feed(piece)]
    assert all(2 <= len(frame) <= 2 + 66 for frame in found)
    assert whole.feed(frames.encode(frames.TO_DEVICE, 1, 2, data[:64])) == [b"\1\2" + data[:64]]


def check_mail(data):
    """Whatever it holds, it is read or refused; and nothing verifies without a key."""
    with contextlib.suppress(BadMail):
        mail = Mail(data)
        assert mail.token().isascii()
        assert block(mail.text(), "RESPONSE").isascii()
        mail.verify("a@b.example", lambda name: [b"p=AAAA"])
        raise AssertionError("it verified")


def check_cbor(data):
    try:
        value = cbor.loads(data)
    except ValueError:
        return
    assert value == cbor2.loads(data) == cbor.loads(cbor.dumps(value))


def check_der(data):
    for read in (Certificate, certified_key, chain_from_pem):
        with contextlib.suppress(ValueError):
            read(data)
    try:
        children = der.children(data)
    except ValueError:
        return
    assert der.sequence(*children) == data  # DER has one encoding
    assert all(asn1.peek(child) == len(child) for child in children)


def _reply(parts):
    reply = Reply("GET")
    try:
        next(part for part in [*parts, b""] if reply.feed(part))
    except ValueError:
        return None
    assert len(reply.body) <= MAX_BODY
    assert all(value.replace("\t", " ").isprintable() for value in reply.headers.values())
    return reply.status, reply.headers, reply.body


def check_http(data):
    assert _reply([data]) == _reply(pieces(data))


def check_pkcs11_uri(data):
    """What is shown parses to the same attributes, and no error or spelling shows the PIN."""
    text = data.decode("utf-8", "surrogateescape")
    try:
        parsed = uri.parse(text)
    except BadInput:
        pass
    else:
        if len(str(parsed)) <= uri.MAX_URI_CHARACTERS:
            assert uri.parse(str(parsed)).attributes == parsed.attributes
    pin = hashlib.sha256(data).hexdigest()
    try:
        shown = str(uri.parse(f"{text}&pin-value={pin}"))
    except BadInput as error:
        shown = str(error)
    assert pin not in shown


def check_tpm(data):
    """Anything but a ValueError is a fault, and nothing may follow a structure."""
    for read in (structures.public_area, structures.certify_info, structures.signature):
        try:
            read(data)
        except ValueError:
            continue
        with contextlib.suppress(ValueError):
            read(data + b"\0")
            raise AssertionError("a trailing byte was accepted")


def _certificate():
    moment, empty = der.element(0x17, b"260101000000Z"), der.sequence()
    key_id = der.sequence(der.oid("2.5.29.35"), der.element(4, der.sequence(der.element(0x80, b"id"))))
    fields = [
        b"\xa0\x03\x02\x01\x02",
        der.unsigned(b"\1"),
        empty,
        empty,
        der.sequence(moment, moment),
        empty,
        empty,
    ]
    return der.sequence(
        der.sequence(*fields, der.element(0xA3, der.sequence(key_id))), empty, der.bit_string(b"")
    )


_sized = structures.sized
_OK = b"HTTP/1.1 200 OK\r\n"

TARGETS = (
    FILE_TARGETS
    | PEER_TARGETS
    | {
        "frames": (check_frames, [b">>> " + frames.encode(frames.TO_DEVICE, 2, 7, b"hello") + b"#<AAAA\n#>"]),
        "cbor": (check_cbor, [cbor2.dumps({"a": [1, -300, b"xy", None, True], 70000: {"\u00e9": ""}})]),
        "mail": (
            check_mail,
            [
                b"DKIM-Signature: v=1; a=rsa-sha256; d=b.example; s=s; h=from:subject:content-type; "
                b"bh=AAAA; b=AAAA\n"
                b"From: A <a@b.example>\nSubject: =?utf-8?Q?Re:?= ACME: " + b"t" * 22 + b"\n"
                b"Content-Type: multipart/alternative; boundary=b\n\n--b\n\n"
                b"-----BEGIN ACME RESPONSE-----\nAAAA\n-----END ACME RESPONSE-----\n--b--\n"
            ],
        ),
        "der": (check_der, [_certificate(), to_pem("CERTIFICATE", _certificate())]),
        "http": (
            check_http,
            [
                b"HTTP/1.1 103 \r\n\r\n" + _OK + b"Connection: close\r\nContent-Length: 2\r\n\r\n{}",
                _OK + b"Transfer-Encoding: chunked\r\n\r\n2;a\r\n{}\r\n0\r\nTrailer: x\r\n\r\n",
            ],
        ),
        "pkcs11-uri": (
            check_pkcs11_uri,
            [
                b"pkcs11:token=a%20b;id=%01%A4;type=private;slot-id=0x1;library-version=2.6?module-path=/m.so",
                b"'pkcs11:object=k?x-a=b&pin-source=file:/pin'",
            ],
        ),
        "tpm": (
            check_tpm,
            [
                bytes.fromhex("0023000b0004007200000010001000030010") + _sized(X) + _sized(Y),
                bytes.fromhex("0001000b00050072000000100014000b080000000000") + _sized(b"\xc1" * 256),
                bytes.fromhex("ff5443478017") + _sized(X) * 2 + bytes(25) + _sized(X) * 2,
                bytes.fromhex("0018000b") + _sized(X) + _sized(Y),
            ],
        ),
    }
)
