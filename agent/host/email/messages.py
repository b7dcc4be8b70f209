"""Checking the challenge mail (RFC 8823 section 3.1), and writing its reply (section 3.2)."""

import email.policy
import email.utils
import hashlib
import re
from collections.abc import Sequence
from email.message import EmailMessage
from typing import NamedTuple

import dns.exception
import dns.resolver

from agent.core.encoding import b64url
from agent.core.errors import TryLater
from hsm.userfiles.mail import BadMail, Mail

LINE = 64
LOOKUP_SECONDS = 10

# It reaches the user's hook, and so perhaps a command line.
PLAIN_ADDRESS = re.compile(r"\w[\w.+='-]{0,127}@[a-z0-9][a-z0-9.-]{0,252}", re.ASCII)


class ChallengeMail(NamedTuple):
    sent: float
    token: str
    reply_to: str
    message_id: str


def find(
    mails: Sequence[bytes], sender: str, address: str, resolver: tuple[str, int] | None
) -> tuple[ChallengeMail | None, list[str]]:
    """The newest sound challenge from `sender`; and why any other from there, or a lone mail, is ignored."""
    sound, reasons = [], []
    for data in mails:
        is_meant = len(mails) == 1  # an inbox holds other mail too
        try:
            mail = Mail(data)
            if sender not in mail.addresses("from"):
                raise BadMail(f"it is not from {sender}")
            is_meant = True
            sound.append(_checked(mail, sender, address, resolver))
        except BadMail as error:
            if is_meant:
                reasons.append(str(error))
    return max(sound, default=None), reasons


def _checked(mail: Mail, sender: str, address: str, resolver: tuple[str, int] | None) -> ChallengeMail:
    if mail.addresses("to") != [address]:
        raise BadMail(f"it is not addressed to {address}")
    if mail.field("auto-submitted").partition(";")[0].strip().lower() != "auto-generated":
        raise BadMail("it lacks Auto-Submitted: auto-generated")
    if not mail.field("subject").lstrip().startswith("ACME:"):
        raise BadMail("its subject does not begin with ACME:")
    token, reply_to = mail.token(), (mail.addresses("reply-to") or [sender])[0]
    if not PLAIN_ADDRESS.fullmatch(reply_to):
        raise BadMail("its Reply-To is not a plain address")
    mail.verify(sender, lambda name: _texts(name, resolver), ("auto-submitted",))
    date = email.utils.parsedate_tz(mail.field("date"))
    message_id = re.search(r"<[\w.+=$%/-]{1,200}@[\w.-]{1,200}>", mail.field("message-id"), re.ASCII)
    sent = email.utils.mktime_tz(date) if date else 0
    return ChallengeMail(sent, token, reply_to, message_id[0] if message_id else "")


def _texts(name: str, address: tuple[str, int] | None) -> list[bytes]:
    try:
        resolver = dns.resolver.Resolver(configure=address is None)
        if address:
            resolver.nameservers, resolver.port = [address[0]], address[1]
        answer = resolver.resolve(f"{name}.", "TXT", lifetime=LOOKUP_SECONDS)
    except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
        return []
    except (dns.exception.DNSException, OSError, ValueError) as error:
        raise TryLater(
            f"the challenge mail cannot be checked: the lookup of {name} failed: {type(error).__name__}.\n"
            "Check this host's DNS, or pass --dns-resolver IP:PORT"
        ) from None
    return [b"".join(record.strings) for record in answer]


def reply(
    challenge: ChallengeMail, address: str, key_authorization: str, proof: bytes | None
) -> EmailMessage:
    """`proof` is that of the -05 form. The user's mail server adds the DKIM signature."""
    message = EmailMessage(email.policy.default.clone(max_line_length=998))
    message["From"], message["To"] = address, challenge.reply_to
    message["Subject"] = f"Re: ACME: {challenge.token}"
    message["Date"] = email.utils.formatdate(usegmt=True)
    message["Message-ID"] = email.utils.make_msgid(domain=address.partition("@")[2])
    if challenge.message_id:
        message["In-Reply-To"] = message["References"] = challenge.message_id
    response = _block("RESPONSE", hashlib.sha256(key_authorization.encode()).digest())
    message.set_content(response + (_block("PROOF", proof) if proof else ""), charset="us-ascii")
    return message


def _block(label: str, data: bytes) -> str:
    text = b64url(data).decode()
    lines = "".join(text[at : at + LINE] + "\n" for at in range(0, len(text), LINE))
    return f"-----BEGIN ACME {label}-----\n{lines}-----END ACME {label}-----\n"
