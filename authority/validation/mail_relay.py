"""The challenge mail (RFC 8823 section 3.1): written, signed with DKIM, and handed to the relay."""

import base64
import email.policy
import email.utils
import os
import smtplib
import ssl
import textwrap
from contextlib import closing, suppress
from email.message import EmailMessage

import dkim
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from hsm.userfiles import durable
from hsm.userfiles.mail import SIGNED_FIELDS
from hsm.userfiles.pem import read_certificates
from hsm.userfiles.text import read_text, read_value

from ..errors import UsageError
from ..settings import Email

DKIM_KEY_BITS = 2048
TIMEOUT_SECONDS = 20

_SIGNED = (
    *SIGNED_FIELDS,
    *("auto-submitted", "resent-date", "resent-from", "resent-to", "resent-cc", "list-id", "list-help"),
    *(
        "list-unsubscribe",
        "list-subscribe",
        "list-post",
        "list-owner",
        "list-archive",
        "list-unsubscribe-post",
    ),
)
_TEXT = (
    "Somebody has asked for a certificate for {address}. If that was you, give this message to your "
    "ACME client, which writes the reply. If not, ignore it. Do not forward it or show it to anybody: "
    "whoever knows its subject is a step closer to a certificate in your name."
)


class NotSent(Exception):
    """With `was_offered`, the relay got as far as seeing the mail."""

    def __init__(self, reason: str, was_offered: bool) -> None:
        super().__init__(reason)
        self.was_offered = was_offered


def _pem(key: rsa.RSAPrivateKey) -> bytes:
    form = serialization.PrivateFormat.TraditionalOpenSSL
    return key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())


def _dkim_key(settings: Email) -> rsa.RSAPrivateKey:
    if not os.path.lexists(settings.dkim_key):
        raise UsageError(f"the DKIM key {settings.dkim_key} is missing.\nMake it: pkenroll ca email dkim")
    with suppress(ValueError, TypeError, UnsupportedAlgorithm):
        key = serialization.load_pem_private_key(read_text(settings.dkim_key).encode(), None)
        if isinstance(key, rsa.RSAPrivateKey) and key.key_size >= DKIM_KEY_BITS:
            return key
    raise UsageError(
        f"{settings.dkim_key} is not an RSA key of {DKIM_KEY_BITS} bits or more, in unencrypted PEM.\n"
        "Move it away, and make one: pkenroll ca email dkim"
    )


def dkim_record(settings: Email) -> tuple[str, str]:
    """The name and the text of the TXT record for the CA's DKIM key, which is made if there is none."""
    if not os.path.lexists(settings.dkim_key):
        durable.write(settings.dkim_key, _pem(rsa.generate_private_key(65537, DKIM_KEY_BITS)))
    form = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    public = base64.b64encode(_dkim_key(settings).public_key().public_bytes(*form)).decode()
    return f"{settings.dkim_selector}._domainkey.{settings.sender_domain}", f"v=DKIM1; k=rsa; p={public}"


class Relay:
    """It reads its files at once, so that a CA with a wrong one does not start."""

    def __init__(self, settings: Email) -> None:
        self._settings = settings
        self._key = _pem(_dkim_key(settings))
        self._password = read_value(settings.relay_password_file) if settings.relay_password_file else ""
        if not self._password.isascii():
            raise UsageError(f"the password in {settings.relay_password_file} must be in ASCII")
        roots = b"".join(read_certificates(settings.relay_trust)) if settings.relay_trust else None
        self._tls = ssl.create_default_context(cadata=roots) if settings.relay_tls != "none" else None

    def send(self, sender: str, address: str, token: str, now: int) -> None:
        """`sender` is this challenge's own address. Replies and bounces go to the CA's usual one."""
        settings, was_offered = self._settings, False
        mail = self._signed(sender, address, token, now)
        try:
            with closing(self._connect()) as relay:
                if settings.relay_tls == "starttls":
                    relay.starttls(context=self._tls)
                if settings.relay_user:
                    relay.login(settings.relay_user, self._password)
                was_offered = True
                relay.sendmail(settings.sender, [address], mail)
                with suppress(OSError):
                    relay.quit()
        except (OSError, UnicodeError) as error:
            raise NotSent(f"{type(error).__name__}: {error}", was_offered) from None

    def _connect(self) -> smtplib.SMTP:
        (host, port), name = self._settings.relay, self._settings.sender_domain
        if self._settings.relay_tls == "tls":
            return smtplib.SMTP_SSL(host, port, name, timeout=TIMEOUT_SECONDS, context=self._tls)
        return smtplib.SMTP(host, port, name, TIMEOUT_SECONDS)

    def _signed(self, sender: str, address: str, token: str, now: int) -> bytes:
        settings, message = self._settings, EmailMessage(email.policy.SMTP)
        message["From"], message["Reply-To"], message["To"] = sender, settings.sender, address
        message["Subject"] = f"ACME: {token}"
        message["Date"] = email.utils.formatdate(now, usegmt=True)
        message["Message-ID"] = email.utils.make_msgid(domain=settings.sender_domain)
        message["Auto-Submitted"] = "auto-generated; type=acme"
        message.set_content(textwrap.fill(_TEXT.format(address=address)), charset="us-ascii")
        mail = message.as_bytes()
        signature: bytes = dkim.sign(
            mail,
            settings.dkim_selector.encode(),
            settings.sender_domain.encode(),
            self._key,
            canonicalize=(b"relaxed", b"relaxed"),
            include_headers=_SIGNED,
        )
        return signature + mail
