"""Random histories of a real CA, checked after each step against a model of the manual's promises.

With FUZZ_SECONDS set, it tries new histories for that long.
"""

import contextlib
import json
import os
import secrets
import time
from dataclasses import dataclass, field

import pytest
from click.testing import CliRunner
from cryptography import x509
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from authority.admin import listing, operations, prune, recovery
from authority.crl import RevocationLists
from authority.errors import AuthorityError, UsageError
from authority.pki.identifiers import parse_id
from pkenroll.cli.ca.group import ca as commands
from tests.support.ca import Ca, Dns, validation
from tests.support.ca_client import Client, Key, member
from tests.support.ca_peers import Device, web_server

DAY = 86400
LIFETIME, CRL_LIFETIME = 10 * DAY, 7 * DAY
HOSTS = ("dns:a.plant.example", "dns:b.plant.example")
SERIALS = ("permanent-identifier:SN1", "permanent-identifier:SN1/1.2.3")
NAMES = HOSTS + SERIALS
INVITATIONS = (NAMES, (HOSTS[0], SERIALS[1]), ())
INVITED, HTTP, ATTESTED = "invitation", "http-01", "device-attest-01"
KEY_COMPROMISE = 1

names = st.sampled_from(NAMES)
choices = st.integers(0, 11)
proofs = st.sampled_from(["csr", "pk-01", "pop-01"])


@dataclass(eq=False)
class Account:
    client: object
    allowed: tuple
    is_open: bool = True
    successor: object = None


@dataclass(eq=False)
class Certificate:
    der: bytes
    name: str
    account: Account
    key: Key
    end: int
    revoked: bool = False
    released: bool = False
    pruned: bool = False

    @property
    def serial(self):
        return f"{x509.load_der_x509_certificate(self.der).serial_number:x}"


@dataclass(eq=False)
class ReadyOrder:
    order: object
    name: str
    account: Account
    key: Key
    proof: str
    method: str
    made: int
    attester: object


@dataclass
class Model:
    now: int
    certificates: list = field(default_factory=list)
    owners: dict = field(default_factory=dict)
    attested: dict = field(default_factory=dict)
    blocked: set = field(default_factory=set)
    compromised: set = field(default_factory=set)

    def live(self, **wanted):
        unexpired = [each for each in self.certificates if not each.revoked and each.end >= self.now]
        return [each for each in unexpired if all(getattr(each, k) == v for k, v in wanted.items())]

    def method(self, account, name):
        """How this account may earn this name, if at all."""
        if name in self.blocked or not account.is_open:
            return None
        if name in self.attested:
            return ATTESTED
        if (name in SERIALS and self.attested) or self.owners.get(name, account) is not account:
            return None
        rivals = [each for each in self.live(name=name, released=False) if each.account is not account]
        if name in account.allowed and (name in self.owners or not rivals):
            return INVITED
        return HTTP if name in HOSTS else None

    def revoke(self, certificates):
        for each in certificates:
            each.revoked = True

    def newest(self, name):
        """The KEM certificate, then the signing one."""
        own = [each for each in self.certificates if each.name == name and not each.pruned]
        own = [each for each in own if not each.released] or own
        last = {each.key.kind: each for each in own}
        return [last[kind] for kind in ("ml-kem-512", "p256") if kind in last]


def pick(items, choice):
    return items[-1 - choice % len(items)]


class Histories(RuleBasedStateMachine):
    def __init__(self, folder, dns, web):
        super().__init__()
        self.model, self.web, self.stack = Model(int(time.time())), web, contextlib.ExitStack()
        text = f'lifetime = "{LIFETIME}s"\n' + validation(dns, [HTTP], http_port=web.port)
        self.ca = self.stack.enter_context(Ca(folder, text, clock=lambda: self.model.now))
        self.operator = self.stack.enter_context(self.ca.open())
        self.accounts, self.ready, self.archived = [], [], set()
        self.keys = [Key(), Key(), Key("ml-kem-512")]

    def teardown(self):
        self.stack.close()

    @initialize(chance=st.randoms(use_true_random=True))
    def begin_with_some_certificates(self, chance):
        """Evenly at random, where Hypothesis would prefer the first of each choice."""
        for allowed in INVITATIONS:
            self.invite(allowed)
        self.enroll(
            [(chance.randrange(3), chance.choice(NAMES), chance.randrange(3), "pk-01") for _ in range(6)]
        )

    def open_accounts(self):
        return [each for each in self.accounts if each.is_open]

    @precondition(lambda self: len(self.open_accounts()) < 4)
    @rule(allowed=st.sampled_from(INVITATIONS))
    def invite(self, allowed):
        self.accounts.append(Account(member(self.ca, *allowed), allowed))

    @rule(who=choices, name=names, key=choices, proof=proofs)
    def order(self, who, name, key, proof):
        account, key = pick(self.open_accounts(), who), pick(self.keys, key)
        proof = "pk-01" if proof == "csr" and key.kind != "p256" else proof
        declared = {} if proof == "csr" else {"key": key, "dialect": proof}
        if declared and key in self.model.compromised:
            problem = "badPopKey" if proof == "pop-01" else "badPublicKey"
            account.client.ask(name, **declared)[0].refused(problem, "compromised")
            self.keys[self.keys.index(key)] = Key(key.kind)
        elif method := self.model.method(account, name):
            order, attester = account.client.order(name, **declared), self.model.attested.get(name)
            if method == HTTP:
                challenge = order.challenge(HTTP)
                self.web.pages[challenge["token"]] = order.key_authorization(challenge)
                order.answer(challenge)
            elif method == ATTESTED:
                attester.attest(order, key)
            order.prove_all()
            assert order.status == "ready"
            self.ready.append(ReadyOrder(order, name, account, key, proof, method, self.model.now, attester))

    @precondition(lambda self: self.ready)
    @rule(which=choices)
    def finalize(self, which):
        ready, model = pick(self.ready, which), self.model
        self.ready.remove(ready)
        request = ready.key.csr(*[ready.name[4:]] * (ready.name in HOSTS)) if ready.proof == "csr" else None
        method = model.method(ready.account, ready.name)
        is_authorized = method in (INVITED, ready.method) and ready.attester is model.attested.get(ready.name)
        if not is_authorized or ready.key in model.compromised or model.now >= ready.made + DAY:
            assert ready.order.finalize(request).status in (400, 401, 403, 404)
            return
        der = ready.order.certificate(request)
        end = int(x509.load_der_x509_certificate(der).not_valid_after_utc.timestamp())
        model.certificates.append(Certificate(der, ready.name, ready.account, ready.key, end))
        model.now += 1
        if method == INVITED:
            model.owners[ready.name] = ready.account

    @rule(orders=st.lists(st.tuples(choices, names, choices, proofs), min_size=1, max_size=3))
    def enroll(self, orders):
        for each in orders:
            waiting = len(self.ready)
            self.order(*each)
            if len(self.ready) > waiting:
                self.finalize(0)

    def stored(self):
        return [each for each in self.model.certificates if not each.pruned]

    @precondition(lambda self: self.stored())
    @rule(which=choices, reason=st.sampled_from([KEY_COMPROMISE, 4]), by_operator=st.booleans())
    def revoke(self, which, reason, by_operator):
        certificate = pick(self.stored(), which)
        if by_operator or not certificate.account.is_open:
            operations.revoke(self.operator, certificate.serial, reason)
        else:
            reply = certificate.account.client.revoke(certificate.der, reason=reason)
            assert reply.status == (400 if certificate.revoked else 200)
        certificate.revoked = True
        if reason == KEY_COMPROMISE:
            self.model.compromised.add(certificate.key)
            self.model.revoke(self.model.live(key=certificate.key))

    @rule(name=names)
    def block_or_unblock(self, name):
        self.model.blocked ^= {name}
        if name in self.model.blocked:
            operations.block(self.operator, parse_id(name))
            self.model.revoke(self.model.live(name=name))
        else:
            operations.unblock(self.operator, parse_id(name))

    @rule(name=names)
    def release(self, name):
        if self.model.owners.pop(name, None) or self.model.live(name=name, released=False):
            operations.release(self.operator, parse_id(name))
            for each in self.model.certificates:
                each.released |= each.name == name
        else:
            with pytest.raises(UsageError, match="no account"):
                operations.release(self.operator, parse_id(name))

    @precondition(lambda self: len(self.open_accounts()) > 2)
    @rule(who=choices, how=st.sampled_from(["deactivate", "close", "close and release"]))
    def close_account(self, who, how):
        account = pick(self.open_accounts(), who)
        account.is_open = False
        if how == "deactivate":
            assert account.client.post(account.client.kid, {"status": "deactivated"}).status == 200
        else:
            operations.close_account(self.operator, account.client.kid, how != "close")
        if how == "close and release":
            self.model.owners = {
                name: each for name, each in self.model.owners.items() if each is not account
            }
            for each in self.model.certificates:
                each.released |= each.account is account
        account.client.post(account.client.kid).refused("unauthorized")

    @precondition(lambda self: self.model.certificates)
    @rule(name=names)
    def recover(self, name):
        model = self.model
        held = model.live(name=name, released=False)
        held = held or [each for each in self.stored() if each.name == name and not each.released]
        lost = model.owners.get(name) or (held[-1].account if held else None)
        if lost is None:
            with pytest.raises(UsageError, match="nothing to recover"):
                recovery.invite(self.operator, parse_id(name))
            return
        while lost.successor:
            lost = lost.successor
        new = Account(Client(self.ca.url, self.ca.root), lost.allowed)
        assert new.client.register(recovery.invite(self.operator, parse_id(name)).invitation).status == 201
        self.accounts.append(new)
        lost.is_open, lost.successor = False, new
        model.owners |= {owned: new for owned, owner in model.owners.items() if owner is lost}
        for each in model.certificates:
            if each.account is lost and each.end >= model.now and each.name not in model.attested:
                each.account = new
        lost.client.post(lost.client.kid).refused("unauthorized")

    @rule(who=choices)
    def change_account_key(self, who):
        client = pick(self.open_accounts(), who).client
        stale = client.twin()
        assert client.change_key(Key()).status == 200
        stale.post(stale.kid).refused("malformed", "signature")

    @precondition(lambda self: self.model.certificates)
    @rule(name=st.sampled_from(SERIALS))
    def certify_an_attestation_key(self, name):
        self.model.attested[name] = Device(self.ca, name, replace=True)

    @precondition(lambda self: len(self.operator.issuers.numbers()) < 3)
    @rule()
    def rotate(self):
        assert CliRunner().invoke(commands, ["rotate", "--dir", str(self.ca.folder)]).exit_code == 0

    @precondition(lambda self: self.model.certificates)
    @rule(days=st.sampled_from([2, 9, 20]))
    def wait(self, days):
        self.model.now += days * DAY

    @precondition(lambda self: any(each.end < self.model.now for each in self.stored()))
    @rule()
    def prune(self):
        self.change_account_key(0)  # a record of the present time
        archive = self.ca.folder / f"{secrets.token_hex(8)}.jsonl"
        prune.prune(self.operator, 0, archive)
        last = {(each.name, each.key.kind): each for each in self.model.certificates}
        for each in self.model.certificates:
            each.pruned |= each.end < self.model.now - CRL_LIFETIME and each not in last.values()
        lines = map(json.loads, archive.read_text().splitlines() if archive.exists() else [])
        self.archived |= {line["serial"] for line in lines if line["record"] == "certificate"}
        assert self.archived == {each.serial for each in self.model.certificates if each.pruned}

    @precondition(lambda self: self.model.certificates)
    @rule()
    def restart(self):
        self.ca.restart()

    @invariant()
    def each_name_is_open_to_exactly_those_who_may_hold_it(self):
        for account in self.open_accounts():
            for name in NAMES:
                reply, method = account.client.ask(name)[0], self.model.method(account, name)
                if method is None:
                    reply.refused("rejectedIdentifier")
                else:
                    assert reply.json["status"] == ("ready" if method == INVITED else "pending"), name

    @invariant()
    def the_live_certificates_are_the_models(self):
        listed = {each["serial"]: each["status"] for each in listing.certificates(self.operator)}
        assert listed.keys() == {each.serial for each in self.stored()}
        valid = {serial for serial, status in listed.items() if status == "valid"}
        assert valid == {each.serial for each in self.model.live()}

    @invariant()
    def each_device_has_its_current_certificate(self):
        for name in NAMES:
            expected = [each.serial for each in self.model.newest(name) if each in self.model.live()]
            try:
                found = [listing.current_certificate(self.operator, parse_id(name)).description["serial"]]
            except AuthorityError:
                found = []
            assert found == expected[:1]

    @invariant()
    def each_crl_lists_what_its_issuer_revoked(self):
        lists = RevocationLists(self.operator)
        crls = [x509.load_der_x509_crl(lists.current(number)) for number in lists.issuers()]
        listed = {(crl.issuer, f"{entry.serial_number:x}") for crl in crls for entry in crl}
        revoked = [each for each in self.model.certificates if each.revoked]
        due = [each for each in revoked if each.end > self.model.now - CRL_LIFETIME]
        assert listed == {(x509.load_der_x509_certificate(each.der).issuer, each.serial) for each in due}


@pytest.mark.slow
@pytest.mark.timeout(0 if "FUZZ_SECONDS" in os.environ else 600)
def test_no_history_breaks_a_promise(tmp_path_factory):
    end = time.monotonic() + float(os.environ.get("FUZZ_SECONDS", 0))
    # Shrinking starts hundreds of CAs, so only a long run does it.
    phases = [Phase.generate, Phase.shrink] if "FUZZ_SECONDS" in os.environ else [Phase.generate]
    chosen = settings(
        max_examples=12,
        stateful_step_count=30,
        deadline=None,
        database=None,
        phases=phases,
        suppress_health_check=list(HealthCheck),
    )
    with Dns() as dns, web_server() as web:
        number = int(os.environ.get("FUZZ_SEED", 1))
        while True:
            print(f"FUZZ_SEED={number}")
            machine = seed(number)(lambda: Histories(tmp_path_factory.mktemp("ca"), dns, web))
            run_state_machine_as_test(machine, settings=chosen)
            if time.monotonic() >= end:
                break
            number = secrets.randbits(32)
