"""The host agent in this process, with a clock that a test moves and a wire that a test can damage."""

import asyncio
import json
import time

import pytest
from cryptography import x509

from agent.core.acme.replies import Response
from agent.core.encoding import b64url_decode
from agent.host import enrollment, management, service
from agent.host.account import accounts
from agent.host.health import health
from agent.host.options import enrollment_from
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore
from agent.host.transport.https import Https


class Clock:
    """Real time plus `lead`. Sleeps of a second or more only move it on."""

    def __init__(self):
        self.lead, self.slept = 0, []

    def now(self):
        return int(time.time() + self.lead)

    async def sleep(self, seconds):
        self.slept.append(seconds)
        if seconds >= 1:
            self.lead += seconds
        await asyncio.sleep(min(seconds, 0.1))


class Exchange:
    """One request and its reply. `payload` is the JWS payload as sent, `document` the reply's JSON."""

    def __init__(self, method, url, body):
        self.method, self.url, self.response = method, url, None
        self.jws = json.loads(body) if body else None
        self.payload = b64url_decode(self.jws["payload"]) if body else None

    @property
    def document(self):
        try:
            return json.loads(self.response.body)
        except ValueError:
            return {}

    @property
    def kind(self):
        """What the request was, by its payload."""
        for kind, mark in {"newOrder": b'{"identifiers"', "proof": b'{"proof"', "csr": b'{"csr"'}.items():
            if (self.payload or b"").startswith(mark):
                return kind
        return "finalize" if "finalize" in self.url else "other"


def problem(status, kind, **headers):
    body = json.dumps({"type": f"urn:ietf:params:acme:error:{kind}", "detail": "because"}).encode()
    return Response(status, {name.replace("_", "-"): value for name, value in headers.items()}, body)


class Wire:
    """Every exchange with the real CA. `before` and `after` get each, and may raise or alter it."""

    def __init__(self):
        self.log, self.before, self.after = [], None, None

    def sent(self, kind):
        return [exchange for exchange in self.log if exchange.kind == kind]

    def rewrite(self, member, change):
        """Pass each reply that has `member` through `change`, which alters it in place."""

        def after(exchange):
            document = exchange.document
            if member in document:
                change(document)
                exchange.response.body = json.dumps(document).encode()

        self.after = after


@pytest.fixture
def wire(monkeypatch):
    tap = Wire()

    class Tapped(Https):
        async def request(self, method, url, body=None):
            exchange = Exchange(method, url, body)
            if tap.before:
                tap.before(exchange)
            exchange.response = exchange.response or await super().request(method, url, body)
            tap.log.append(exchange)
            if tap.after:
                tap.after(exchange)
            return exchange.response

    monkeypatch.setattr(accounts, "Https", Tapped)
    return tap


class Agent:
    """`options` are those of `enroll`; `enroll()` can override them."""

    def __init__(self, folder, ca, clock=None, **options):
        self.state, self.clock = State(folder), clock or Clock()
        self.options = {"state": folder, "ca": ca.url, "trust": ca.root, **options}
        self.store = CertificateStore(self.state, options.get("name", "default"))

    def wanted(self, **options):
        return enrollment_from({**self.options, **options})

    def enroll(self, force=False, **options):
        return asyncio.run(enrollment.enroll(self.wanted(**options), self.clock, force))

    def renew(self, force=False):
        return asyncio.run(service.renew(self.store, self.clock, force))

    def health(self):
        return health(self.store, self.clock.now())

    def live_files(self):
        return {path.name: path.read_bytes() for path in self.store.link.glob("*.pem")}

    def certificate(self):
        return x509.load_pem_x509_certificate((self.store.link / "cert.pem").read_bytes())


def invited(folder, ca, name, clock=None, **options):
    """An agent with an invitation to `name` and the names below it."""
    invitation = ca.invite(f"dns:{name}", f"dns:*.{name}")
    return Agent(
        folder, ca, clock, **{"id": [name], "invitation": (invitation.kid, invitation.key), **options}
    )


def with_account(agent, act):
    async def work():
        async with management.existing_account(agent.state, None, agent.clock) as connection:
            return await act(connection)

    return asyncio.run(work())


def enroll_arguments(folder, ca, name):
    """The arguments of `pkenroll enroll` for an invited name."""
    invitation = ca.invite(f"dns:{name}", f"dns:*.{name}")
    (folder / "eab.key").write_text(invitation.key)
    arguments = ["enroll", "--state", folder / "state", "--ca", ca.url, "--trust", ca.root, "--id", name]
    return [*arguments, f"--eab-kid={invitation.kid}", "--eab-key-file", folder / "eab.key"]


def assert_pair_matches(folder):
    """By cryptography's own reading of the files, not ours."""
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    key = load_pem_private_key((folder / "key.pem").read_bytes(), None)
    certificate, chain = (folder / "cert.pem").read_bytes(), (folder / "chain.pem").read_bytes()
    assert x509.load_pem_x509_certificate(certificate).public_key() == key.public_key()
    assert (folder / "fullchain.pem").read_bytes() == certificate + chain
