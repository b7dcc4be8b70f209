"""Email addresses at the CA (RFC 8823, and the -05 delivery), with a real SMTP server and a raw client."""

import base64
import hashlib
import quopri
import re
import ssl
import subprocess

import pytest
from aiosmtpd.smtp import AuthResult
from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from authority import settings
from authority.acme import email_challenges, email_replies
from authority.errors import UsageError
from hsm.errors import BadInput
from hsm.userfiles.mail import BadMail
from hsm.userfiles.pem import to_pem
from tests.interop.test_relying_servers import lint
from tests.support import free_port, program
from tests.support.ca import Ca
from tests.support.ca_client import Key, failure, member, race, until
from tests.support.company import ISSUER, CompanyCa, command, credentials, subordinate, verify
from tests.support.mail import (
    SENDER,
    MailServer,
    Site,
    block,
    domain_key,
    key_record,
    parsed,
    receive,
    signed,
)

ALICE = "alice@plant.example"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("mail")) as started:
        yield started


@pytest.fixture(scope="module")
def ca(site, tmp_path_factory):
    return site.start_ca(tmp_path_factory.mktemp("ca"))


@pytest.fixture(scope="module")
def client(ca):
    return member(ca)


class Exchange:
    """An order for one address, up to the challenge mail."""

    def __init__(self, server, client, address=ALICE, kind="email-reply-00", **members):
        self.address, self.order = address, client.order(f"email:{address}", **members)
        self.challenge = self.order.challenge(kind)
        self.mail = parsed(server.wait_for(address, self.challenge["from"]))
        self.token = self.mail["Subject"].removeprefix("ACME: ")
        self.key_authorization = self.token + self.order.key_authorization(self.challenge)
        self.block = block(hashlib.sha256(self.key_authorization.encode()).digest())

    def reply(self, body=None, **fields):
        """Unsigned. `fields` replace the usual ones."""
        usual = {"From": self.address, "To": SENDER, "Subject": f"Re: ACME: {self.token}"}
        usual |= {"In-Reply-To": self.mail["Message-ID"], "Date": self.mail["Date"]}
        fields = usual | {name.replace("_", "-"): value for name, value in fields.items()}
        return "".join(f"{name}: {value}\n" for name, value in fields.items()) + f"\n{body or self.block}"

    def announce(self, **members):
        return self.order.client.post(self.challenge["url"], members).json

    def state(self):
        return self.order.client.post(self.challenge["url"]).json

    def complete(self, ca):
        assert receive(ca.folder, signed(self.reply()))["accepted"]
        assert self.announce()["status"] == "valid"
        self.order.prove_all()
        return self.order


@pytest.fixture
def exchange(site, client):
    return Exchange(site.server, client)


def refusal(ca, mail):
    result = receive(ca.folder, mail)
    assert not result["accepted"]
    return result["reason"]


def usages(der):
    certificate = asn1.Certificate.load(der)
    return certificate.key_usage_value.native, certificate.extended_key_usage_value.native


def test_the_challenge_mail_is_as_rfc_8823_asks_and_goes_once(site, ca, client):
    exchange = Exchange(site.server, client, "once@plant.example")
    mail, challenge = exchange.mail, exchange.challenge
    assert [each["type"] for each in exchange.order.authorization()["challenges"]] == ["email-reply-00"]
    assert re.fullmatch(r"acme\+\w+@ca\.plant\.example", challenge["from"])
    assert (mail["To"], mail["Reply-To"]) == ("once@plant.example", SENDER)
    assert mail["Auto-Submitted"] == "auto-generated; type=acme"
    assert min(len(exchange.token), len(challenge["token"])) >= 22
    tags = dict(tag.split("=", 1) for tag in "".join(mail["DKIM-Signature"].split()).split(";"))
    required = "From Sender Reply-To To CC Subject Date In-Reply-To References Message-ID Auto-Submitted"
    assert set(f"{required} Content-Type Content-Transfer-Encoding".lower().split()) <= set(
        tags["h"].split(":")
    )
    assert tags["d"] == "ca.plant.example"
    assert exchange.token not in str(exchange.order.authorization())
    assert not any(exchange.token.encode() in file.read_bytes() for file in ca.folder.glob("authority.db*"))
    exchange.complete(ca)
    assert len(site.server.inboxes["once@plant.example"]) == 1


def test_the_reply_and_the_clients_word_count_in_either_order_and_neither_alone(site, ca, client, exchange):
    assert receive(ca.folder, signed(exchange.reply())) == {
        "accepted": True,
        "identifier": f"email:{ALICE}",
        "reason": None,
    }
    assert exchange.order.status == "pending"
    assert exchange.announce()["status"] == "valid"
    later = Exchange(site.server, client)
    assert later.announce()["status"] == "processing"
    later.order.finalize(Key().csr(asn1.GeneralName("rfc822_name", ALICE))).refused("orderNotReady")
    assert receive(ca.folder, signed(later.reply()))["accepted"]
    assert later.order.status == "ready"


def test_email_certificates_have_the_address_and_its_usages_and_pass_pkilint(site, ca, client, tmp_path):
    expected = {
        "ml-kem-768": {"key_encipherment"},
        "p256": {"digital_signature", "key_agreement"},
        "rsa2048": {"digital_signature", "key_encipherment"},
        "ml-dsa-44": {"digital_signature"},
    }
    documents = {}
    for kind, bits in expected.items():
        der = Exchange(site.server, client, key=Key(kind)).complete(ca).certificate()
        assert usages(der) == (bits, ["email_protection"])
        certificate = asn1.Certificate.load(der)
        assert [(name.name, name.native) for name in certificate.subject_alt_name_value] == [
            ("rfc822_name", ALICE)
        ]
        assert certificate.subject.native == {"common_name": ALICE}
        documents[kind] = to_pem("CERTIFICATE", der)
    assert lint(documents, tmp_path) == {}


def test_an_ml_kem_key_needs_both_its_proof_and_the_reply(site, ca, client):
    replied, proved = (Exchange(site.server, client, key=Key("ml-kem-512")) for _ in range(2))
    receive(ca.folder, signed(replied.reply()))
    replied.announce()
    proved.order.prove_all()
    proved.announce()
    assert replied.order.status == proved.order.status == "pending"


def csr(key, **bits):
    request = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    request = request.add_extension(
        x509.SubjectAlternativeName([x509.RFC822Name("Alice@Plant.example")]), True
    )
    names = "digital_signature content_commitment key_encipherment data_encipherment key_agreement"
    usage = x509.KeyUsage(*(bits.get(name, False) for name in names.split()), False, False, False, False)
    digest = None if key.kind == "ed25519" else hashes.SHA256()
    return (
        request.add_extension(usage, True).sign(key.secret, digest).public_bytes(serialization.Encoding.DER)
    )


def test_a_csr_can_ask_for_signing_alone_or_encryption_alone(site, ca, client):
    for asked in (["digital_signature"], ["key_agreement"], ["digital_signature", "key_agreement"]):
        order = Exchange(site.server, client).complete(ca)
        order.finalize(Key().csr("plant.example")).refused("badCSR")
        if asked == ["key_agreement"]:
            order.finalize(csr(Key("ed25519"), key_agreement=True)).refused("badCSR", "encryption alone")
        assert usages(order.certificate(csr(Key(), **dict.fromkeys(asked, True))))[0] == set(asked)


def flipped(exchange):
    return signed(exchange.reply()).replace(b"-----END", b"\r\n-----END")


def with_length(exchange):
    return signed(exchange.reply("Away until Monday\n"), l=19) + exchange.block.encode()


def second_subject(exchange):
    innocent = signed(exchange.reply(Subject="Lunch"))
    return f"Subject: ACME: {exchange.token}\r\n".encode() + innocent


FORGERIES = {
    "another sender": (lambda e: signed(e.reply(From="mallory@plant.example")), "is not from"),
    "a look-alike name": (lambda e: signed(e.reply(From=f'"{ALICE}" <m@plant.example>')), "is not from"),
    "two senders": (lambda e: signed(e.reply(From=f"{ALICE}, m@plant.example")), "is not from"),
    "two From fields": (
        lambda e: f"From: {ALICE}\n".encode() + signed(e.reply(From="m@plant.example")),
        "more than one",
    ),
    "two Subject fields": (second_subject, "more than one Subject"),
    "a bare CR": (lambda e: b"X-A: b\rSender: c@d\r\n" + signed(e.reply()), "header fields"),
    "no signature": (lambda e: e.reply().encode(), "no DKIM signature"),
    "another domain's signature": (lambda e: signed(e.reply(), "other.example"), "no DKIM signature by"),
    "a subdomain's signature": (lambda e: signed(e.reply(), "sub.plant.example"), "no DKIM signature by"),
    "another key": (lambda e: signed(e.reply(), key=domain_key("other.example")), "does not verify"),
    "a changed body": (flipped, "does not verify"),
    "a changed field": (lambda e: signed(e.reply()).replace(b"Re: ", b"AW: "), "does not verify"),
    "text after the signed length": (with_length, "l="),
    "an unsigned subject": (lambda e: signed(e.reply(), leave_out=["Subject"]), "does not cover Subject"),
    "an added type": (lambda e: b"Content-Type: text/plain\n" + signed(e.reply()), "cover Content-Type"),
    "SHA-1": (lambda e: signed(e.reply(), digest=hashes.SHA1), "rsa-sha256"),
    "an unknown selector": (lambda e: signed(e.reply(), s="gone"), "has no DKIM key"),
    "a selector that is no name": (lambda e: signed(e.reply(), s="a..b"), "selector"),
    "a testing key": (lambda e: signed(e.reply(), s="testing"), "t=y"),
    "a key for another hash": (lambda e: signed(e.reply(), s="sha1"), "h="),
    "a strict key for a subdomain": (lambda e: signed(e.reply(), s="strict", i="@sub.plant.example"), "t=s"),
    "a mailing list": (lambda e: signed(e.reply(List_Id="<all.plant.example>")), "mailing list"),
    "another recipient": (lambda e: signed(e.reply(To="m@other.example")), "not addressed"),
    "an unknown token": (lambda e: signed(e.reply(Subject="ACME: " + "A" * 32)), "not that of a challenge"),
    "an out-of-office note": (lambda e: signed(e.reply("Back on Monday\n")), "no ACME RESPONSE"),
    "a quoted response": (lambda e: signed(e.reply("> " + e.block.replace("\n", " "))), "no ACME RESPONSE"),
    "HTML alone": (lambda e: signed(e.reply(Content_Type="text/html")), "no plain text"),
    "a huge mail": (lambda e: signed(e.reply(e.block + "x\n" * 200_000)), "more than 262144"),
}


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_reply_is_refused_and_leaves_the_challenge_to_the_real_one(site, ca, exchange, forgery):
    for selector, limit in {"testing": "t=s:y", "strict": "t=s", "sha1": "h=sha1"}.items():
        record = key_record(domain_key("plant.example"))
        site.dns.txt[f"{selector}._domainkey.plant.example"] = [f"{record}; {limit}"]
    make, reason = FORGERIES[forgery]
    assert reason in refusal(ca, make(exchange))
    assert exchange.announce()["status"] == "processing"
    assert receive(ca.folder, signed(exchange.reply()))["accepted"]
    assert exchange.order.status == "ready"


def test_the_client_is_told_why_a_reply_was_refused(ca, exchange):
    refusal(ca, exchange.reply().encode())
    assert "no DKIM signature" in exchange.announce()["error"]["detail"]
    refusal(ca, flipped(exchange))
    assert "does not verify" in exchange.state()["error"]["detail"]
    receive(ca.folder, signed(exchange.reply()))
    assert "error" not in exchange.state()


def test_a_reply_for_another_order_or_account_is_refused(site, ca, client):
    for owner in (client, member(ca)):
        ours, theirs = Exchange(site.server, client), Exchange(site.server, owner)
        assert "not for this order" in refusal(ca, signed(theirs.reply(ours.block)))
        assert failure(theirs.order.fetch()) == "incorrectResponse"
        assert "no challenge is waiting" in refusal(ca, signed(theirs.reply()))
        assert ours.announce()["status"] == "processing"


def test_what_the_client_sees_without_the_mail_makes_no_response(ca, exchange):
    seen = exchange.order.key_authorization(exchange.challenge)
    assert "not for this order" in refusal(
        ca, signed(exchange.reply(block(hashlib.sha256(seen.encode()).digest())))
    )


def test_a_reply_counts_once_even_when_it_comes_several_times_at_once(site, new_ca):
    ca = new_ca(site.settings())
    exchange = Exchange(site.server, member(ca))
    mail = signed(exchange.reply())

    def deliver():
        with ca.open() as opened:
            try:
                return email_replies.receive(opened, opened.settings.email, mail)
            except BadMail:
                return ""

    assert sorted(race(*[deliver] * 3)) == ["", "", f"email:{ALICE}"]
    assert exchange.announce()["status"] == "valid"
    assert "has had a reply" in refusal(ca, mail)


def test_a_reply_to_an_order_that_has_ended_is_refused(ca, client, exchange):
    client.post(exchange.order.first["authorizations"][0], {"status": "deactivated"})
    assert "no challenge is waiting" in refusal(ca, signed(exchange.reply()))


def encoded(text, charset="utf-8"):
    return f"=?{charset}?B?{base64.b64encode(text.encode(charset)).decode()}?="


def multipart(kind, *parts):
    body = "".join(f"--{kind}\n{part}\n" for part in parts) + f"--{kind}--\n"
    return f'multipart/{kind}; boundary="{kind}"', body


def alternative(e):
    return multipart(
        "alternative", f"Content-Type: text/plain\n\n{e.block}", "Content-Type: text/html\n\n<p>Hi"
    )


def with_attachment(e):
    inner, decoy = alternative(e), "Content-Disposition: attachment\n\n" + block(bytes(32))
    kind, body = multipart("mixed", decoy, f"Content-Type: {inner[0]}\n\n{inner[1]}")
    return e.reply(body, Content_Type=kind)


STYLES = {
    "quoted-printable": lambda e: e.reply(
        quopri.encodestring(f"Grüße {'.' * 50} {e.block}".encode()).decode().replace("END", "E=\nN=44"),
        Content_Type="text/plain; charset=utf-8",
        Content_Transfer_Encoding="quoted-printable",
    ),
    "base64 in UTF-16": lambda e: e.reply(
        base64.encodebytes(e.block.encode("utf-16")).decode(),
        Content_Type="text/plain; charset=utf-16",
        Content_Transfer_Encoding="base64",
    ),
    "multipart/alternative": lambda e: e.reply(alternative(e)[1], Content_Type=alternative(e)[0]),
    "an attachment": with_attachment,
    "a German prefix": lambda e: e.reply(Subject=f"AW: [EXTERN] ACME: {e.token}"),
    "a Chinese prefix": lambda e: e.reply(Subject=encoded(f"回复: ACME: {e.token}", "gb2312")),
    "a raw UTF-8 prefix": lambda e: e.reply(Subject=f"Відповідь: ACME: {e.token}"),
    "a language tag": lambda e: e.reply(Subject=f"=?utf-8*sv?Q?SV:_ACME:?= {e.token}"),
    "a folded subject": lambda e: e.reply(Subject=f"Re: ACME:\n {e.token[:9]}\n\t{e.token[9:]}"),
    "wrapped lines": lambda e: e.reply(
        re.sub(r"(?m)^([\w-]{20})", "\\1 \n", e.block).replace("N A", "N \nA")
    ),
    "padding and odd spaces": lambda e: e.reply(
        e.block.replace("\n-----END ", "=\n-----END\xa0"), Content_Type="text/plain; charset=utf-8"
    ),
    "a greeting and a quotation": lambda e: e.reply(
        f"Hello,\n\n{e.block}\n-- \nAlice\n> Somebody has asked\n"
    ),
    "names and capitals": lambda e: e.reply(
        From=f"{encoded('Ålice')} <Alice@Plant.Example>", Cc="b@plant.example"
    ),
    "a reply to From": lambda e: e.reply(To=f"CA <{e.challenge['from']}>"),
}


@pytest.mark.parametrize("style", STYLES)
def test_replies_are_read_as_mail_programs_write_them(ca, exchange, style):
    mail = signed(signed(STYLES[style](exchange)), "other.example")  # a provider adds its own signature
    piped = b"From alice Mon Jan  1 00:00:00 2024\nReceived: by mx\n" + mail.replace(b"\r\n", b"\n") + b"\n"
    assert receive(ca.folder, piped)["reason"] is None
    assert exchange.announce()["status"] == "valid"


def test_05_takes_its_proof_in_the_same_reply(site, ca, client):
    def answered(signer, key):
        exchange = Exchange(site.server, client, kind="pk-01", key=key, dialect="pk-01-05", csr_less=True)
        assert exchange.challenge["supported_delivery"] == ["email"]
        client.post(exchange.challenge["url"], {"delivery": "http"}).refused("malformed")
        assert "no ACME PROOF" in refusal(ca, signed(exchange.reply()))
        exchange.announce(delivery="email")
        proof = signer.sign(f"ACME-pk-01\0{exchange.key_authorization}.{ALICE}".encode())
        receive(ca.folder, signed(exchange.reply(exchange.block + block(proof, "PROOF"))))
        return exchange.order

    key = Key()
    assert failure(answered(Key(), key).fetch()) == "badPoP"
    assert asn1.Certificate.load(answered(key, key).certificate()).public_key.dump() == key.spki


def test_only_plain_addresses_in_the_operators_domains_are_ordered(ca, client):
    for address in ("a@other.example", "a@notplant.example", "a@plant.example.other.example"):
        client.ask(f"email:{address}")[0].refused("rejectedIdentifier", "that domain")
    for local in (
        "*",
        "",
        "a b",
        "a\r\nBcc: b",
        "-oQ",
        "a%other.example",
        "|sh",
        '"a"',
        "å",
        "a..b",
        "a" * 65,
    ):
        client.ask(f"email:{local}@plant.example")[0].refused("malformed")
    client.ask("email:a@*.plant.example")[0].refused("malformed")
    client.ask(f"email:{ALICE}", "plant.example")[0].refused("malformed", "no other type")
    client.ask(f"rfc822name:{ALICE}")[0].refused("unsupportedIdentifier")
    assert client.order("email:O'Neil@Sub.Plant.example").first["identifiers"] == [
        {"type": "email", "value": "o'neil@sub.plant.example"}
    ]
    command(ca, "block", "Gone@plant.example")
    client.ask("email:gONE@plant.example")[0].refused("rejectedIdentifier", "blocked")


def test_an_invited_address_needs_no_mail_and_is_still_held_to_the_domains(site, ca):
    invited = member(ca, "email:pump-*@*.example")
    assert usages(invited.enroll("email:pump-1@plant.example"))[1] == ["email_protection"]
    assert "pump-1@plant.example" not in site.server.inboxes
    invited.ask("email:pump-1@other.example")[0].refused("rejectedIdentifier", "that domain")


def test_a_domain_that_is_taken_off_the_list_gets_no_mail_and_no_certificate(site, start_ca):
    ca = start_ca(site.settings())
    client = member(ca)
    ready, new = (
        Exchange(site.server, client, key=Key()).complete(ca),
        client.order("email:late@plant.example"),
    )
    ca.restart(site.settings(domains=["other.example"]))
    ready.finalize().refused("rejectedIdentifier")
    new.authorization()
    until(lambda: new.status == "invalid")
    assert "late@plant.example" not in site.server.inboxes


def test_strangers_cause_only_so_much_mail_and_cannot_stop_a_renewal(site, new_ca, clock):
    limits = "mails_per_address = 2\nmails_per_account = 3\nmails_per_day = 5\n"
    ca = new_ca(site.settings(limits), clock=clock)
    holder, first, second = member(ca), member(ca), member(ca)
    Exchange(site.server, holder, "bob@plant.example", key=Key()).complete(ca).certificate()
    first.order("email:B.ob+1@plant.example")
    limited = second.ask("email:bob@plant.example")[0]
    limited.refused("rateLimited", "2 mails a day to this address")
    assert limited.headers["Retry-After"] == "86400"
    first.ask(*(f"email:{name}@plant.example" for name in "cde"))[0].refused("rateLimited", "this account")
    first.order("email:c@plant.example", "email:d@plant.example")
    second.order("email:e@plant.example")
    ca.restart()
    second.ask("email:f@plant.example")[0].refused("rateLimited", "in all")
    for _ in range(2):
        holder.order("email:bob@plant.example")
    holder.ask("email:bob@plant.example")[0].refused("rateLimited")
    clock.now += 86400
    second.order("email:bob@plant.example")


def failed_order(client, address):
    order = client.order(f"email:{address}")
    order.authorization()
    until(lambda: order.status == "invalid")
    return order.fetch()["error"]["detail"]


def test_a_relay_that_refuses_ends_the_order_and_one_that_is_down_uses_up_no_limit(site, client, start_ca):
    assert "refused the mail" in failed_order(client, "nobody@plant.example")
    unlucky = member(start_ca(site.settings("mails_per_address = 1", free_port())))
    for _ in range(2):
        assert "cannot be used" in failed_order(unlucky, ALICE)


def test_a_mail_whose_sender_died_is_sent_again(site, client, monkeypatch):
    def die(*_):
        monkeypatch.undo()
        raise MemoryError

    monkeypatch.setattr(email_challenges, "SENDING_SECONDS", -1)
    monkeypatch.setattr(email_challenges, "_hand_over", die)
    order = client.order("email:again@plant.example")
    assert until(lambda: order.authorization() and site.server.inboxes.get("again@plant.example"))


def test_the_relay_is_verified_before_it_gets_the_password_or_the_mail(site, ca, start_ca, tmp_path):
    key = Key()
    order = member(ca, "ip:127.0.0.1").order("ip:127.0.0.1", key=key)
    order.prove_all()
    files, context = credentials(tmp_path, order.chain(), key), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(files.chain, files.key)
    (tmp_path / "password").write_text("sesame\n")
    logins = []

    def check(server, session, envelope, mechanism, login):
        logins.append(tuple(login))
        return AuthResult(success=True)

    with MailServer(tmp_path, tls_context=context, require_starttls=True, authenticator=check) as server:
        more = f'relay_tls = "starttls"\nrelay_user = "ca"\nrelay_password_file = "{tmp_path}/password"\n'
        sender = start_ca(site.settings(more, server.port))
        assert "cannot be used" in failed_order(member(sender), ALICE)
        assert logins == []
        sender.restart(site.settings(f'{more}relay_trust = "{ca.root}"', server.port))
        Exchange(server, member(sender))
        assert logins == [(b"ca", b"sesame")]


def test_addresses_obey_the_issuers_name_constraints(site, tmp_path):
    rules = "permitted;email:plant.example,permitted;email:.b.plant.example,excluded;email:root@plant.example"
    company = CompanyCa(tmp_path)
    with subordinate(tmp_path / "ca", company, f"{ISSUER}nameConstraints={rules}", site.settings()) as ca:
        client = member(ca, "email:*@*.example")
        for address in ("root@plant.example", "a@sub.plant.example", "a@b.plant.example"):
            client.ask(f"email:{address}")[0].refused("rejectedIdentifier", "name constraints")
        for address in ("groot@plant.example", "a@a.b.plant.example"):
            order = client.order(f"email:{address}", key=Key())
            order.prove_all()
            chain = credentials(tmp_path, order.chain(), order.key).chain
            assert verify(chain, ca.root, "-purpose", "smimesign", "-verify_email", address) == "OK"


def test_the_exit_status_never_makes_a_mail_server_bounce(site, start_ca, tmp_path):
    def status(folder, mail):
        words = [program("pkenroll"), "ca", "email", "receive", "--dir", folder]
        return subprocess.run(words, input=mail, capture_output=True).returncode

    ca = start_ca(site.settings())
    exchange = Exchange(site.server, member(ca))
    mail, file = signed(exchange.reply()), ca.folder / "authority.toml"
    sound = file.read_text()
    assert status(ca.folder, b"spam " * 200_000) == 0
    assert status(tmp_path / "absent", mail) == 75
    file.write_text(sound.replace(f'"{site.dns.address}"', f'"127.0.0.1:{free_port()}"\ntimeout = 1'))
    assert status(ca.folder, mail) == 75
    file.write_text(sound)
    assert status(ca.folder, mail) == 0
    assert exchange.announce()["status"] == "valid"


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("domains = []", "domains must be a list"),
        ('domains = ["*"]', "domains must be a list"),
        ('sender = "CA <acme@plant.example>"', "bare address"),
        ('sender = "a+b@plant.example"', "room for a tag"),
        ('relay_user = "ca"', "go together"),
        ('relay_user = "ca"\nrelay_password_file = "p"\nrelay_tls = "none"', "in the clear"),
        ('dkim_selector = "a; l=0"', "one label"),
    ],
)
def test_wrong_email_settings_are_explained(tmp_path, line, complaint):
    usual = ['domains = ["plant.example"]', f'sender = "{SENDER}"', 'relay = "mail.example:587"']
    lines = [each for each in usual if each.split()[0] != line.split()[0]]
    (tmp_path / "authority.toml").write_text("\n".join(['hosts = ["ca.example"]', "[email]", *lines, line]))
    with pytest.raises(BadInput, match=complaint):
        settings.read(tmp_path)


def test_a_ca_does_not_start_without_a_sound_dkim_key(site, tmp_path):
    ca = Ca(tmp_path / "ca", re.sub("dkim_key.*", "", site.settings()))
    with pytest.raises(UsageError, match="ca email dkim"):
        ca.start()
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (ca.folder / "dkim.key").write_bytes(rsa.generate_private_key(65537, 1024).private_bytes(*form))
    with pytest.raises(UsageError, match="2048 bits"):
        ca.start()
