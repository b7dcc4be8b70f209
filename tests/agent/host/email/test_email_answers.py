"""The agent proving an address to our CA, through a real SMTP server."""

import re
import shlex
import smtplib
import subprocess
import sys

import pytest
from cryptography import x509

import pkenroll
from agent.core.acme.replies import BadReply, NoChallenge, Problem
from agent.core.errors import ConfigError, TryLater
from agent.host.email import messages
from agent.host.names import parse_identifier
from authority.storage.schema import audit_log
from tests.support import program
from tests.support.agent import Agent
from tests.support.ca_client import until
from tests.support.mail import SENDER, Site, domain_key, parsed, receive, signed
from tests.support.manual import run_page

ALICE = "alice@plant.example"
SENDMAIL = """#!{python} -S
import smtplib, sys
with smtplib.SMTP("127.0.0.1", {port}, "localhost") as server:
    server.sendmail(sys.argv[2], sys.argv[3:], sys.stdin.read())
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("mail")) as started:
        started.sendmail = tmp_path_factory.mktemp("bin") / "sendmail"
        started.sendmail.write_text(SENDMAIL.format(python=sys.executable, port=started.server.port))
        started.sendmail.chmod(0o755)
        yield started


@pytest.fixture(scope="module")
def email_ca(site, tmp_path_factory):
    return site.start_ca(tmp_path_factory.mktemp("ca"))


@pytest.fixture
def agent(site, email_ca, tmp_path):
    """Its hook hands over the whole inbox, with the mail of every earlier order."""
    site.server.to_ca = lambda mail: receive(email_ca.folder, mail)
    hook = (
        "if [ $PKENROLL_ACTION = receive ]; "
        f'then cp -r "{site.folder}/$PKENROLL_ADDRESS" $PKENROLL_FOLDER || :; '
        f'else {site.sendmail} -f "$PKENROLL_ADDRESS" $PKENROLL_CA_ADDRESS < $PKENROLL_FILE; fi'
    )
    options = {"id": [ALICE], "email_hook": hook, "dns_resolver": site.dns.address, "email_wait": "2h"}
    return Agent(tmp_path / "state", email_ca, **options)


def addresses(agent):
    names = agent.certificate().extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return names.get_values_for_type(x509.RFC822Name)


@pytest.mark.parametrize(
    "options",
    [
        {"key_type": "ml-kem-768", "proof": "pk-01"},
        {"key_type": "ml-kem-512", "proof": "pop-01"},
        {
            "proof": "csr",
            "common_name": True,
            "id": ["email:o'neil@plant.example", "email:b+c@sub.plant.example"],
        },
        {"proof": "pk-01-05", "key_type": "ml-dsa-65"},
        {"proof": "pk-01-05", "with_csr": True},
    ],
    ids=lambda options: "-".join(map(str, list(options.values())[:2])),
)
def test_an_email_certificate_is_issued_and_renewed_through_a_hook(agent, options):
    assert agent.enroll(**options)
    first = agent.certificate()
    assert addresses(agent) == [each.removeprefix("email:") for each in options.get("id", [ALICE])]
    assert agent.renew(force=True)
    assert agent.certificate() != first


def test_a_message_can_be_encrypted_to_an_address(email_ca, agent):
    agent.enroll(key_type="ml-kem-768")
    chain = agent.store.link / "fullchain.pem"
    message = pkenroll.encrypt(chain.read_bytes(), b"hello", trust=email_ca.root, identifier=ALICE)
    with pkenroll.open_live_key(agent.state.root) as key:
        assert key.decrypt(message) == b"hello"


def test_the_reply_is_as_rfc_8823_asks(site, agent):
    agent.enroll()
    challenge, reply = (
        parsed(site.server.inboxes[ALICE][-1]),
        parsed(until(lambda: site.server.inboxes[SENDER])[-1]),
    )
    assert (reply["From"], reply["To"], reply["Subject"]) == (ALICE, SENDER, f"Re: {challenge['Subject']}")
    assert (reply["In-Reply-To"], reply.get_content_type()) == (challenge["Message-ID"], "text/plain")
    lines = r"-----BEGIN ACME RESPONSE-----\r\n[\w-]{43}\r\n-----END ACME RESPONSE-----\r\n"
    assert re.fullmatch(lines, reply.get_content())


def test_a_later_run_takes_a_late_mail_and_sends_a_lost_reply_again(site, email_ca, agent, tmp_path, capsys):
    address, file = "late@plant.example", tmp_path / "challenge.eml"
    agent.options |= {"id": [address], "email_hook": None, "email_file": file, "email_wait": "5s"}
    with pytest.raises(TryLater, match=r"has not come\.\nSave it, with all its header fields, as /"):
        agent.enroll()
    (mail,) = until(lambda: site.server.inboxes.get(address))
    file.write_bytes(mail.partition(b"\r\n\r\n")[2])
    with pytest.raises(TryLater, match="was ignored: it does not begin with a mail's header fields"):
        agent.enroll()
    file.write_bytes(mail.replace(b"ignore it", b"reply now").replace(b"Somebody", b"Nobody"))
    with pytest.raises(TryLater, match="was ignored: its DKIM signature does not verify"):
        agent.enroll(email_wait="3s")
    assert "ACME RESPONSE" not in capsys.readouterr().err
    file.write_bytes(b"\xef\xbb\xbf" + mail)  # as an editor may save it
    with pytest.raises(TryLater, match="still pending"):
        agent.enroll()
    printed = capsys.readouterr().err.partition("plain text:\n\n")[2]
    receive(email_ca.folder, printed)
    with pytest.raises(TryLater, match="a reply was refused: it has no DKIM signature"):
        agent.enroll()
    assert printed in capsys.readouterr().err
    with smtplib.SMTP("127.0.0.1", site.server.port, "localhost") as server:
        server.sendmail(address, [SENDER], printed)
    file.unlink()
    assert agent.enroll()
    assert len(site.server.inboxes[address]) == 1


@pytest.mark.parametrize("proof", ["csr", "pk-01"])
def test_the_agent_says_when_the_ca_cannot_send_even_if_that_spoils_its_proof(email_ca, agent, wire, proof):
    def failures():
        with email_ca.open() as opened, opened.database.reading() as connection:
            return len(connection.execute(audit_log.select().filter_by(event="mail_not_sent")).all())

    before = failures()
    wire.before = lambda exchange: exchange.kind == "proof" and until(lambda: failures() > before)
    with pytest.raises(Problem, match=r"relay refused the mail to nobody@plant\.example"):
        agent.enroll(id=["nobody@plant.example"], proof=proof)


def test_the_agent_says_which_option_proves_an_address(agent):
    with pytest.raises(NoChallenge, match="Pass --email-hook or --email-file"):
        agent.enroll(email_hook=None)
    with pytest.raises(ConfigError, match="prove only email:"):
        agent.enroll(id=[ALICE, "plant.example"])


def test_a_from_address_that_could_be_an_option_never_reaches_the_hook(agent, wire):
    wire.rewrite("challenges", lambda found: found["challenges"][0].update({"from": "-oQ/tmp@ca.example"}))
    with pytest.raises(BadReply, match="plain address"):
        agent.enroll()


def test_addresses_are_taken_as_people_type_them():
    for typed in (" Alice@Plant.Example", "EMAIL: alice@plant.example.", "mailto:alice@plant.example"):
        assert parse_identifier(typed) == f"email:{ALICE}"
    assert parse_identifier("a@bücher.example") == "email:a@xn--bcher-kva.example"
    for typed in ("email:alice", "*@plant.example", 'a"b@plant.example', "-a@plant.example", "a@b@c.example"):
        with pytest.raises(ConfigError, match="email:NAME@DOMAIN"):
            parse_identifier(typed)


CHALLENGE = f"""From: acme@other.example
To: {ALICE}
Subject: ACME: {"t" * 22}
Auto-Submitted: auto-generated; type=acme
Date: Mon, 01 Jan 2024 00:00:00 +0000

Hello
"""


def found(site, *mails):
    return messages.find(
        mails, "acme@other.example", ALICE, ("127.0.0.1", int(site.dns.address.split(":")[1]))
    )


def test_of_several_challenge_mails_from_one_address_the_newest_is_answered(site):
    newer = CHALLENGE.replace("01 Jan", "02 Jan").replace("t" * 22, "n" * 11 + "\n " + "n" * 11)
    strangers = CHALLENGE.replace("acme@", "acme+1@").replace("01 Jan", "03 Jan")
    mails = [signed(mail, "other.example") for mail in (CHALLENGE, newer, strangers)]
    mail, reasons = found(site, b"\xff junk", *mails)
    assert (mail.token, mail.reply_to, reasons) == ("n" * 22, "acme@other.example", [])


@pytest.mark.parametrize(
    ("change", "signing", "reason"),
    [
        ((ALICE, "bob@plant.example"), {}, "not addressed"),
        (("auto-generated", "no"), {}, "Auto-Submitted"),
        (("ACME:", "Re: ACME:"), {}, "does not begin"),
        (("t" * 22, "t" * 21), {}, "a token"),
        (("To:", "Reply-To: -oQ@other.example\nTo:"), {}, "plain address"),
        (("", ""), {"leave_out": ["Auto-Submitted"]}, "does not cover Auto-Submitted"),
        (("", ""), {"domain": "plant.example"}, "no DKIM signature by other.example"),
        (("", ""), {"key": "plant.example"}, "does not verify"),
    ],
)
def test_a_challenge_mail_that_fails_a_check_is_ignored(site, change, signing, reason):
    signing = {"domain": "other.example", **signing, "key": "key" in signing and domain_key(signing["key"])}
    mail, (given,) = found(site, signed(CHALLENGE.replace(*change), **signing))
    assert mail is None
    assert reason in given


class Zone(dict):
    """Publishes the record in a file, as the guide tells the operator to."""

    def __init__(self, records, file):
        super().__init__(records)
        self._file = file

    def get(self, name):
        owner, _, strings = self._file.read_text().partition(". IN TXT ")
        self[owner] = ["".join(shlex.split(strings))]
        return super().get(name)


@pytest.mark.slow
def test_the_email_guide_runs_as_written(site, tmp_path, monkeypatch):
    monkeypatch.setattr(site.dns, "txt", Zone(site.dns.txt, tmp_path / "dkim.zone"))
    command = [program("pkenroll"), "ca", "email", "receive", "--dir", tmp_path / "ca"]
    site.server.to_ca = lambda mail: subprocess.run(command, input=mail, check=True)
    monkeypatch.setenv("PATH", str(site.sendmail.parent), prepend=":")
    places = {"RELAY": f"127.0.0.1:{site.server.port}", "RESOLVER": site.dns.address, "MAILDIR": site.folder}
    shown = run_page("docs/email.md", tmp_path, [8443], **places)
    assert re.search(r"default +valid +email:alice@plant\.example +ml-kem-768", shown)
    assert (tmp_path / "ca" / "dkim.key").stat().st_mode & 0o777 == 0o600
