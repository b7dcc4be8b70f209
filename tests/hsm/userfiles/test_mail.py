"""The reader of signed mail, given damaged and hostile input."""

import random

import pytest

from authority.acme.email_replies import block
from hsm.userfiles.mail import BadMail, Mail
from tests.support.mail import domain_key, key_record, signed

ALICE, TOKEN, RESPONSE = "alice@plant.example", "t" * 32, "r" * 43
REPLY = f"""From: Alice <{ALICE}>
To: acme@ca.plant.example
Subject: =?utf-8?Q?R=C3=A9f=3A?= ACME: {TOKEN}
Message-ID: <1@plant.example>
Content-Type: multipart/alternative; boundary="b"

--b
Content-Type: text/plain; charset=utf-8
Content-Transfer-Encoding: quoted-printable

-----BEGIN ACME RESPONSE-----
{RESPONSE[:20]}=
{RESPONSE[20:]}
-----END ACME RESPONSE-----
--b--
"""
PIECES = [
    b"\r",
    b"\n",
    b"\r\n ",
    b"\0",
    b"\xff",
    b'"',
    b"(",
    b"<",
    b":",
    b";",
    b"=?",
    b"*0*=",
    b"@",
    b",",
    b"\\",
]
PIECES += [b"\r\nFrom: m@plant.example\r\n", b"\r\nFrom : m@plant.example\r\n", b"; l=0", b"; i=", b"; x=1"]


def read(data, lookups=None):
    def lookup(name):
        if lookups is not None:
            lookups.append(name)
        return [b"v=spf1 -all", key_record(domain_key("plant.example")).encode()]

    mail = Mail(data)
    found = mail.token(), mail.addresses("to"), block(mail.text(), "RESPONSE")
    mail.verify(ALICE, lookup)
    return found


@pytest.mark.slow
def test_a_damaged_mail_is_refused_or_says_what_was_signed():
    sound, chance, accepted = signed(REPLY), random.Random(8823), 0
    for _ in range(600):
        data = b"Received: from a mail server, which signs nothing\r\n" + sound
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(data))
            data = data[:at] + chance.choice([b"", *PIECES]) + data[at + chance.choice([0, 0, 1, 9]) :]
        try:
            assert read(data) == (TOKEN, ["acme@ca.plant.example"], RESPONSE)
            accepted += 1
        except BadMail:
            pass
    assert 0 < accepted < 120


@pytest.mark.parametrize(
    ("mail", "reason"),
    [
        ("", "header fields"),
        (REPLY + " " * 999, "too long"),
        ("X: y\n" * 500 + REPLY, "more than 500 header fields"),
        ("X-Long: " + "x" * 9000 + "\n" + REPLY, "more than 8192"),
        (REPLY.replace("Alice", "(" * 4000), "From field cannot be read"),
        (REPLY.replace("charset=utf-8", "charset=nonsense"), "cannot be decoded"),
        (f"Subject: ACME: {TOKEN}\n" + "Content-Type: message/rfc822\n\n" * 2000, "MIME structure"),
    ],
    ids=lambda text: text[:12],
)
def test_a_mail_that_is_costly_to_read_is_refused(mail, reason):
    with pytest.raises(BadMail, match=reason):
        read(mail.encode())


def test_one_mail_causes_few_lookups():
    lookups = []
    signature = signed(REPLY + "x").partition(b"\r\n")[0] + b"\r\n"
    with pytest.raises(BadMail, match="does not verify"):
        read(signature * 50 + REPLY.encode(), lookups)
    assert len(lookups) == 5


def test_a_letter_that_only_lowers_to_an_ascii_one_is_another_sender():
    mail = Mail(signed(REPLY.replace(ALICE, "=?utf-8?Q?=E2=84=AA?=im@plant.example")))
    with pytest.raises(BadMail, match="is not from"):
        mail.verify("kim@plant.example", lambda name: [])
