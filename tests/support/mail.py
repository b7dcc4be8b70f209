"""Mail on loopback: an SMTP server, the DKIM keys of a few domains, and a CA that certifies addresses."""

import base64
import contextlib
import email
import email.policy
import functools
import hashlib
import json
import re
from pathlib import Path

from aiosmtpd.controller import Controller
from click.testing import CliRunner
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from pkenroll.cli.ca.group import ca as ca_command
from tests.support import free_port
from tests.support.ca import Ca, Dns
from tests.support.ca_client import b64, until

SENDER = "acme@ca.plant.example"
DOMAINS = ("plant.example", "sub.plant.example", "other.example")
ROOMY = "mails_per_address = 1000\nmails_per_account = 1000\n"


@functools.cache
def domain_key(domain):
    return rsa.generate_private_key(65537, 2048)


def key_record(key):
    form = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    return f"v=DKIM1; p={base64.b64encode(key.public_key().public_bytes(*form)).decode()}"


def signed(mail, domain="plant.example", key=None, leave_out=(), digest=hashes.SHA256, **tags):
    """With a DKIM signature in the simple form (RFC 6376 section 3.4), made without the product's library."""
    mail = re.sub(rb"\r?\n", b"\r\n", mail if isinstance(mail, bytes) else mail.encode())
    head, _, body = mail.partition(b"\r\n\r\n")
    fields = {line.partition(b":")[0].decode(): line for line in re.split(rb"\r\n(?![ \t])", head)}
    names = [name for name in fields if name not in (*leave_out, "DKIM-Signature")]
    body_hash = hashlib.new(digest.name, body.rstrip(b"\r\n") + b"\r\n").digest()
    usual = {"v": 1, "a": f"rsa-{digest.name}", "d": domain, "s": "mail", "h": ":".join(names)}
    tags = usual | tags | {"bh": base64.b64encode(body_hash).decode(), "b": ""}
    field = b"DKIM-Signature: " + "; ".join(f"{name}={value}" for name, value in tags.items()).encode()
    covered = b"\r\n".join([*(fields[name] for name in names), field])
    signature = (key or domain_key(domain)).sign(covered, padding.PKCS1v15(), digest())
    return field + base64.b64encode(signature) + b"\r\n" + mail


def parsed(mail):
    return email.message_from_bytes(mail, policy=email.policy.default)


def block(data, label="RESPONSE"):
    return f"-----BEGIN ACME {label}-----\n{b64(data)}\n-----END ACME {label}-----\n"


def receive(folder, mail):
    """What `pkenroll ca email receive` says, in this process."""
    words = ["email", "receive", "--dir", str(folder), "--json"]
    return json.loads(CliRunner().invoke(ca_command, words, input=mail, catch_exceptions=False).stdout)


class MailServer:
    """Keeps mail in `inboxes`, and in `folder`/ADDRESS. Mail to the CA is signed, and goes to `to_ca`."""

    def __init__(self, folder, **options):
        self.folder, self.inboxes, self.to_ca, self.port = Path(folder), {}, None, free_port()
        self._controller = Controller(self, "127.0.0.1", self.port, server_hostname="mail.example", **options)

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address.startswith("nobody"):
            return "550 no such user"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        (address,), mail = envelope.rcpt_tos, envelope.original_content
        if address == SENDER:
            self.to_ca(signed(mail, envelope.mail_from.partition("@")[2]))
        inbox = self.inboxes.setdefault(address, [])
        (self.folder / address).mkdir(exist_ok=True)
        (self.folder / "arriving").write_bytes(mail)
        (self.folder / "arriving").rename(self.folder / address / f"{len(inbox)}.eml")
        inbox.append(mail)
        return "250 OK"

    def wait_for(self, address, sender):
        return until(
            lambda: next((m for m in self.inboxes.get(address, ()) if parsed(m)["From"] == sender), None)
        )

    def __enter__(self):
        self._controller.start()
        return self

    def __exit__(self, *_):
        self._controller.stop()


class Site:
    """A mail server and a resolver. Its CAs share one DKIM key."""

    def __init__(self, folder):
        self.folder, self._stack = folder, contextlib.ExitStack()
        self.dns, self.server = (
            self._stack.enter_context(Dns()),
            self._stack.enter_context(MailServer(folder)),
        )
        for domain in DOMAINS:
            self.dns.txt[f"mail._domainkey.{domain}"] = [key_record(domain_key(domain))]
        self.ca_key = domain_key("ca.plant.example")
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (folder / "dkim.key").write_bytes(self.ca_key.private_bytes(*form))
        self.dns.txt["pkenroll._domainkey.ca.plant.example"] = [key_record(self.ca_key)]

    def settings(self, more=ROOMY, port=None, domains=("plant.example", "*.plant.example")):
        return (
            'proofs = ["pk-01", "pop-01", "pk-01-05", "csr"]\n'
            f'[validation]\nresolver = "{self.dns.address}"\nchallenges = ["http-01"]\n'
            'networks = ["127.0.0.1/32"]\n'
            f'[email]\ndomains = {list(domains)}\nsender = "{SENDER}"\n'
            f'relay = "127.0.0.1:{port or self.server.port}"\ndkim_key = "{self.folder / "dkim.key"}"\n{more}'
        )

    def start_ca(self, folder, **options):
        return self._stack.enter_context(Ca(folder, self.settings(), **options))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stack.close()
