"""Every dialect, with every key type, with every way of proving a name, against our CA."""

import functools
from pathlib import Path

import pytest

from agent.core.errors import ConfigError, EnrollError, TryLater
from agent.host import generate_key
from hsm.algorithms import names
from tests.support import free_port
from tests.support.agent import Agent
from tests.support.ca import Ca, Dns, validation
from tests.support.pebble import web_server

DIALECTS = ("pk-01", "pop-01", "pk-01-05", "csr")
CHALLENGES = ("invitation", "http-01", "dns-01", "tls-alpn-01")


class Zone:
    """TXT records from the files that the hook writes, each in the quoted strings of a zone file."""

    def __init__(self, folder):
        self.folder = folder
        name = '"$PKENROLL_RECORD$(echo "$PKENROLL_VALUE" | cksum | cut -d" " -f1)"'
        add = f'echo "$PKENROLL_STRINGS" > {name}'
        self.hook = f'cd {folder}; if [ "$PKENROLL_ACTION" = add ]; then {add}; else rm {name}; fi'

    def get(self, name):
        records = [path.read_text().split() for path in self.folder.glob(f"{name}.*")]
        assert all(len(string) <= 255 + 2 for strings in records for string in strings)
        return ["".join(strings).replace('"', "") for strings in records]

    __getitem__ = get


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A CA that validates, and the options that answer each of its challenges."""
    http_port, tls_port, zone = free_port(), free_port(), Zone(tmp_path_factory.mktemp("zone"))
    with Dns() as dns:
        dns.txt = zone
        settings = f"proofs = {list(DIALECTS)}\n" + validation(dns, http_port=http_port, tls_port=tls_port)
        with Ca(tmp_path_factory.mktemp("ca"), settings) as ca:
            invitation = ca.invite("dns:*.invited.example")
            ca.zone, ca.http_port = zone, http_port
            ca.answering = {
                "invitation": {"invitation": (invitation.kid, invitation.key)},
                "http-01": {"http_01": f"127.0.0.1:{http_port}"},
                "dns-01": {"dns_hook": zone.hook, "dns_resolver": dns.address},
                "tls-alpn-01": {"tls_alpn_01": f"127.0.0.1:{tls_port}"},
            }
            yield ca


@pytest.fixture(scope="module")
def key_file(tmp_path_factory):
    @functools.cache
    def make(key_type):
        path = tmp_path_factory.mktemp("key") / "key.pem"
        return str(path), generate_key(key_type, path).spki

    return make


def why_impossible(dialect, key_type, challenge):
    if dialect == "pk-01-05" and challenge == "invitation":
        return "pk-01-05 needs --http-01"
    if key_type.startswith("ml-kem") and dialect in ("pk-01-05", "csr"):
        return f"{key_type} keys cannot be enrolled by {dialect}"
    if key_type == "p521" and dialect.startswith("pk-01"):
        return f"p521 keys cannot be enrolled by {dialect}"
    if (dialect, challenge) == ("pk-01-05", "dns-01") and key_type[-4:] in ("192f", "256f"):
        return "too long for a TXT record"
    return None


@pytest.mark.parametrize("challenge", CHALLENGES)
@pytest.mark.parametrize("key_type", names())
@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_cell_enrolls_or_says_why_it_cannot(
    site, key_file, tmp_path, name, dialect, key_type, challenge
):
    path, spki = key_file(key_type)
    name = name.replace("plant", "invited") if challenge == "invitation" else name
    agent = Agent(tmp_path, site, id=[name], key=path, proof=dialect, **site.answering[challenge])
    if reason := why_impossible(dialect, key_type, challenge):
        with pytest.raises(ConfigError, match=reason):
            agent.enroll()
        assert agent.live_files() == {}
    else:
        agent.enroll()
        assert spki in agent.certificate().tbs_certificate_bytes
    assert list(site.zone.folder.iterdir()) == []


@pytest.mark.parametrize("dialect", ["pk-01", "pop-01"])
@pytest.mark.parametrize(
    ("challenge", "extra"), [("dns-01", "*.{}"), ("http-01", "127.0.0.1"), ("tls-alpn-01", "127.0.0.1")]
)
def test_a_kem_key_gets_wildcards_and_addresses(site, tmp_path, name, dialect, challenge, extra):
    agent = Agent(tmp_path, site, id=[name, extra.format(name)], proof=dialect, **site.answering[challenge])
    agent.enroll(key_type="ml-kem-768")
    sans = next(e.value for e in agent.certificate().extensions if e.oid.dotted_string == "2.5.29.17")
    assert {str(each.value) for each in sans} == {name, extra.format(name)}


@pytest.mark.parametrize("challenge", CHALLENGES[1:])
def test_the_05_form_can_finalize_with_a_csr(site, wire, tmp_path, name, challenge):
    Agent(tmp_path, site, id=[name], proof="pk-01-05", with_csr=True, **site.answering[challenge]).enroll()
    mode = b"sync" if challenge == "tls-alpn-01" else b"async"
    assert wire.sent("newOrder")[0].payload.endswith(b'"pop_mode":"%s","csr_less":false}' % mode)
    assert len(wire.sent("csr")) == 1


def test_a_05_authorization_is_reused_only_for_the_same_key(site, wire, key_file, tmp_path, name):
    agent = Agent(tmp_path, site, id=[name, f"*.{name}"], proof="pk-01-05", **site.answering["dns-01"])
    deliveries = []
    for key_type in ("p256", "p256", "ed25519"):
        agent.enroll(force=True, key=key_file(key_type)[0])
        deliveries.append([exchange.payload for exchange in wire.log].count(b'{"delivery":"dns"}'))
    assert deliveries == [2, 2, 4]


def test_the_05_form_is_off_by_default(agent, site):
    with pytest.raises(EnrollError, match="pk-01"):
        agent.enroll(proof="pk-01-05", **site.answering["http-01"])
    assert agent.live_files() == {}


def test_a_05_sync_challenge_without_a_nonce_is_refused(site, wire, tmp_path, name):
    wire.rewrite("challenges", lambda authorization: authorization["challenges"][0].pop("nonce"))
    with pytest.raises(EnrollError, match="no valid `nonce`"):
        Agent(tmp_path, site, id=[name], proof="pk-01-05", **site.answering["tls-alpn-01"]).enroll()


def test_no_proof_is_sent_when_the_name_cannot_be_proved(site, wire, tmp_path, name):
    with pytest.raises(ConfigError, match=r"(?s)dns-01 or http-01 or tls-alpn-01.*--dns-hook"):
        Agent(tmp_path, site, id=[name], key_type="ml-kem-768").enroll()
    assert wire.sent("proof") == []


def test_a_record_that_never_appears_is_removed_and_the_ca_is_not_asked(site, wire, tmp_path, name):
    hook = f'echo "$PKENROLL_ACTION $PKENROLL_RECORD" >> {tmp_path}/calls'
    agent = Agent(tmp_path / "state", site, id=[name], **site.answering["dns-01"])
    with pytest.raises(TryLater, match="is not visible after 1 s"):
        agent.enroll(dns_hook=hook, dns_wait="1s")
    assert (
        tmp_path / "calls"
    ).read_text() == f"add _acme-challenge.{name}.\nremove _acme-challenge.{name}.\n"
    assert wire.log[-1].kind == "proof"


def test_a_hook_that_fails_on_the_second_name_has_both_removed(site, tmp_path, name):
    hook = site.zone.hook + '; case "$PKENROLL_ACTION$PKENROLL_RECORD" in add*.z.*) exit 3;; esac'
    with pytest.raises(EnrollError, match="the DNS hook exited with status 3"):
        Agent(tmp_path, site, id=[name, f"z.{name}"], **site.answering["dns-01"]).enroll(dns_hook=hook)
    assert list(site.zone.folder.iterdir()) == []


def test_a_port_in_use_is_named_and_a_webroot_works_beside_its_server(site, tmp_path, name):
    agent = Agent(tmp_path / "state", site, id=[name], key_type="ml-kem-768")
    with web_server(tmp_path, site.http_port):
        with pytest.raises(EnrollError, match=f"cannot listen on 127.0.0.1:{site.http_port}.*in use"):
            agent.enroll(**site.answering["http-01"])
        assert agent.enroll(webroot=tmp_path)
    assert not Path(tmp_path, ".well-known").exists()


def test_a_05_delivery_that_the_ca_does_not_list_is_not_used(site, wire, tmp_path, name):
    wire.rewrite("challenges", lambda a: a["challenges"][0].update(supported_delivery=["email"]))
    with pytest.raises(ConfigError, match=r"only by \['email'\]"):
        Agent(tmp_path, site, id=[name], proof="pk-01-05", **site.answering["http-01"]).enroll()
    assert not any(b"delivery" in (exchange.payload or b"") for exchange in wire.log)
