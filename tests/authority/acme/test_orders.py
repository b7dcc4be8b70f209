"""Who gets which name, CSR orders, and what goes in a certificate."""

import hashlib
import ipaddress

import pytest
from asn1crypto import core, csr, pem, x509
from cryptography import x509 as checked
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA1, SHA256
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import verification

from authority import policy
from authority.admin import operations
from authority.errors import Problem
from authority.pki.identifiers import Identifier, matches, parse_id, parse_pattern
from tests.support.ca import Ca
from tests.support.ca_client import ML_DSA, Key, failure, member, sequence


def test_an_account_without_an_invitation_gets_nothing_for_a_proof_alone(start_ca, name):
    client = member(start_ca("require_invitation = false"))
    for text in (name, "ip:10.0.0.1", "permanent-identifier:1"):
        client.ask(text, key=Key())[0].refused("rejectedIdentifier")


def test_each_refused_identifier_has_a_subproblem(client, name):
    problem = client.ask(name, "other.example", "ip:192.0.2.1")[0].refused("rejectedIdentifier")
    assert [each["identifier"]["value"] for each in problem["subproblems"]] == ["other.example", "192.0.2.1"]
    assert "identifier" not in problem


@pytest.mark.parametrize(
    "text", ["plant.example", "a.plant.example.other", "xplant.example", "*.plant.example"]
)
def test_an_invitation_allows_only_what_its_patterns_match_and_never_a_wildcard(client, text):
    client.ask(text)[0].refused("rejectedIdentifier", "needs dns-01" if "*" in text else "no invitation")


def test_a_star_never_covers_the_name_of_the_ca_itself(ca):
    member(ca, "ip:*").ask("ip:127.0.0.1")[0].refused("rejectedIdentifier", "the CA's own")
    assert member(ca, "ip:127.0.0.1").enroll("ip:127.0.0.1")


def test_a_star_never_covers_the_name_of_the_load_balancer_either(tmp_path):
    ca = Ca(tmp_path, 'url = "https://front.plant.example:8443"')
    with ca.open() as opened, opened.database.reading() as connection:
        assert policy.allowed_methods(
            opened, connection, "account", ["dns:*"], parse_id("a.plant.example")
        ) == ["invitation"]
        with pytest.raises(Problem, match="the CA's own"):
            policy.allowed_methods(opened, connection, "account", ["dns:*"], parse_id("front.plant.example"))


def test_an_invited_name_belongs_to_the_first_account_until_it_is_released(ca, client, name):
    rival, spare = member(ca, "*.plant.example"), f"a.{name}"
    early = rival.order(spare, name)
    client.enroll(name)
    rival.ask(name.upper())[0].refused("rejectedIdentifier", "another account")
    early.finalize(Key().csr(spare, name)).refused("rejectedIdentifier", "another account")
    assert failure(early.fetch()) == "rejectedIdentifier"
    assert client.enroll(name, spare)
    with ca.open() as opened:
        operations.release(opened, parse_id(name))
    assert rival.enroll(name)
    client.ask(name)[0].refused("rejectedIdentifier")


def test_an_owned_name_cannot_be_taken_by_a_challenge(site, name):
    member(site.ca, name).enroll(name)
    site.client.ask(name)[0].refused("rejectedIdentifier", "another account")


def test_blocking_a_device_revokes_its_certificates_and_stops_even_a_ready_order(ca, client, name):
    serial = x509.Certificate.load(client.enroll(name)).serial_number
    ready = client.order(name)
    with ca.open() as opened:
        assert operations.block(opened, parse_id(name)) == [f"{serial:x}"]
        ready.finalize(Key().csr(name)).refused("rejectedIdentifier", "blocked")
        client.ask(name)[0].refused("rejectedIdentifier", "blocked")
        operations.unblock(opened, parse_id(name))
    assert client.enroll(name)


@pytest.mark.parametrize(
    "item",
    [
        *("a..plant.example", "-a.plant.example", "a.plant.example.", "a_b.plant.example", "é.plant.example"),
        *(
            "a.*.plant.example",
            "a.plant.example\n",
            "dns:10.0.0.1",
            "xn--a.plant.example",
            "\u212a.plant.example",
        ),
        *("a" * 64 + ".plant.example", "a." * 130 + "plant.example", "dns:", "a\0.plant.example"),
        *("ip:10.0.0.01", "ip:2001:DB8::1", "ip:2001:db8:0:0:0:0:0:1", "ip:fe80::1%eth0", "ip:::ffff:a00:1"),
        *("permanent-identifier:", "permanent-identifier:a/b", "permanent-identifier:a/1.2/3"),
        *("permanent-identifier:a\x1b", "permanent-identifier:\ud800", "permanent-identifier:a/1.02"),
        *("permanent-identifier:a/1.40", "hardware-module:a", {"type": "dns"}, {"type": "dns", "value": 1}),
    ],
    ids=ascii,
)
def test_a_malformed_identifier_is_refused(client, item):
    client.ask(item)[0].refused("malformed")


def test_an_order_has_one_to_a_hundred_identifiers_of_known_types(client, name):
    client.ask()[0].refused("malformed")
    client.ask(*(f"{n}.{name}" for n in range(101)))[0].refused("malformed")
    client.ask("email:a@plant.example")[0].refused("unsupportedIdentifier")
    assert client.order(*(f"{n}.{name}" for n in range(100))).status == "ready"


@pytest.mark.parametrize("member_name", ["notBefore", "notAfter"])
def test_an_order_that_asks_for_its_own_dates_is_refused(client, name, member_name):
    client.ask(name, **{member_name: "2030-01-01T00:00:00Z"})[0].refused("malformed", member_name)


@pytest.mark.parametrize("kind", ["p256", "p384", "p521", "ed25519", "rsa2048", *ML_DSA, "slh-dsa-sha2-256f"])
def test_a_csr_order_works_for_each_kind_of_signature_key(client, name, kind):
    key, order = Key(kind), client.order(name, name.upper())
    assert order.first["status"] == "ready"
    assert key.spki in order.certificate(key.csr(name.upper()))


def test_a_csr_may_have_its_name_as_the_common_name(client, name):
    assert client.order(name).certificate(Key().csr(common_name=name))


BAD_REQUESTS = {
    "an extra name": lambda name, _: Key().csr(name, f"b.{name}"),
    "a missing name": lambda name, _: Key().csr(),
    "a foreign common name": lambda name, _: Key().csr(name, common_name="other.example"),
    "an e-mail address": lambda name, _: Key().csr(name, x509.GeneralName("rfc822_name", "a@plant.example")),
    "another key's signature": lambda name, _: Key().csr(name, signer=Key()),
    "another ml-dsa key's": lambda name, _: Key("ml-dsa-44").csr(name, signer=Key("ml-dsa-44")),
    "a kem key": lambda name, _: Key("ml-kem-512").csr(name, signer=Key()),
    "a weak key": lambda name, _: Key("rsa1024").csr(name),
    "the account key": lambda name, account: account.csr(name),
    "a trailing byte": lambda name, _: Key().csr(name) + b"\0",
    "no request at all": lambda *_: sequence(),
}


@pytest.mark.parametrize("fault", BAD_REQUESTS)
def test_a_bad_csr_is_refused_and_the_order_stays_ready(client, name, fault):
    order = client.order(name)
    order.finalize(BAD_REQUESTS[fault](name, client.key)).refused("badCSR", status=400)
    assert order.status == "ready"


def test_a_csr_signed_with_sha1_is_refused(client, name):
    key = Key()
    info = csr.CertificationRequest.load(key.csr(name))["certification_request_info"].dump()
    signature = core.OctetBitString(key.secret.sign(info, ec.ECDSA(SHA1()))).dump()
    request = sequence(info, sequence(core.ObjectIdentifier("1.2.840.10045.4.1").dump()), signature)
    client.order(name).finalize(request).refused("badCSR", "weak hash")


def test_a_csr_cannot_add_anything_to_the_certificate(client, name):
    key = Key()
    builder = checked.CertificateSigningRequestBuilder(checked.Name.from_rfc4514_string(f"CN={name},O=Bank"))
    request = builder.add_extension(checked.BasicConstraints(True, None), True).sign(key.secret, SHA256())
    certificate = x509.Certificate.load(client.order(name).certificate(request.public_bytes(Encoding.DER)))
    assert (certificate.ca, certificate.subject.native) == (False, {"common_name": name})


def test_the_chain_is_the_certificate_then_its_issuer_and_passes_a_strict_verifier(ca, client, name):
    chain = client.order(name, "ip:10.0.0.7").chain(
        Key().csr(name, x509.GeneralName("ip_address", "10.0.0.7"))
    )
    leaf, issuer = checked.load_pem_x509_certificates(chain)
    assert b"".join(pem.armor(kind, data) for kind, _, data in pem.unarmor(chain, multiple=True)) == chain
    builder = verification.PolicyBuilder().store(
        verification.Store(checked.load_pem_x509_certificates(ca.root.read_bytes()))
    )
    subjects = builder.build_client_verifier().verify(leaf, [issuer]).subjects
    assert subjects == [checked.DNSName(name), checked.IPAddress(ipaddress.ip_address("10.0.0.7"))]


def test_a_name_too_long_for_the_subject_is_named_there_by_its_hash(client, name):
    long = f"{'a' * 63}.{name}"
    certificate = x509.Certificate.load(client.enroll(long))
    hashed = "sha256:" + hashlib.sha256(f"dns:{long}".encode()).hexdigest()[:56]
    assert certificate.subject.native == {"common_name": hashed}
    assert certificate.subject_alt_name_value.native == [long]
    assert "subject_alt_name" not in certificate.critical_extensions


def test_a_serial_number_is_kept_octet_for_octet_and_is_never_a_bare_common_name(client):
    certificate = x509.Certificate.load(
        client.enroll("permanent-identifier:0042", "permanent-identifier:Aé/2.999.1")
    )
    assert certificate.subject.native == {"serial_number": "0042", "common_name": "permanent-identifier:0042"}
    assert [name.dump().hex() for name in certificate.subject_alt_name_value] == [
        "a01406082b06010505070803a00830060c0430303432",
        "a01806082b06010505070803a00c300a0c0341c3a90603883701",
    ]


PROFILES = """
lifetime = "30d"
[profiles.brief]
description = "Ten minutes"
lifetime = "10m"
key_usage = ["digital_signature", "keyAgreement", "keyEncipherment"]
extended_key_usage = ["clientAuth", "1.2.3.4"]
[profiles.lasting]
lifetime = "99y"
extended_key_usage = []
"""


def test_a_profile_sets_the_lifetime_and_the_usages_that_the_key_can_have(new_ca, clock, name):
    client = member(new_ca(PROFILES, clock=clock), name)
    assert client.directory["meta"]["profiles"]["brief"] == "Ten minutes"
    assert [client.order(name, **asked).first["profile"] for asked in ({}, {"profile": "brief"})] == [
        "default",
        "brief",
    ]
    usual, brief = (
        x509.Certificate.load(client.enroll(name, **asked)) for asked in ({}, {"profile": "brief"})
    )
    for certificate, early, lifetime in ((usual, 60, 30 * 86400), (brief, 30, 600)):
        assert certificate.not_valid_before.timestamp() == clock.now - early
        assert certificate.not_valid_after.timestamp() == clock.now - early + lifetime
    assert brief.key_usage_value.native == {"digital_signature", "key_agreement"}
    assert brief.extended_key_usage_value.native == ["client_auth", "1.2.3.4"]
    assert usual.extended_key_usage_value.native == ["server_auth", "client_auth"]
    kem = x509.Certificate.load(client.enroll(name, key=Key("ml-kem-768"), profile="brief", dialect="pop-01"))
    assert kem.key_usage_value.native == {"key_encipherment"}


def test_no_certificate_outlives_its_issuer(start_ca, clock, name):
    client = member(start_ca(PROFILES, clock=clock), name)
    leaf, issuer = checked.load_pem_x509_certificates(
        client.order(name, profile="lasting").chain(Key().csr(name))
    )
    assert leaf.not_valid_after_utc == issuer.not_valid_after_utc
    clock.now = int(issuer.not_valid_after_utc.timestamp())
    client.order(name).finalize(Key().csr(name)).refused("serverInternal", "rotate", 503)


def test_an_unknown_or_withdrawn_profile_is_refused(start_ca, name):
    ca = start_ca(PROFILES)
    client = member(ca, name)
    client.ask(name, profile="other")[0].refused("invalidProfile", "brief")
    order = client.order(name, profile="brief")
    ca.restart("")
    order.finalize(Key().csr(name)).refused("invalidProfile")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (" Meter-1.Plant.Example. ", "dns:meter-1.plant.example"),
        ("DNS: *.Bücher.example", "dns:*.xn--bcher-kva.example"),
        ("*", "dns:*"),
        ("10.1.*", "ip:10.1.*"),
        ("[2001:DB8:0::1]", "ip:2001:db8::1"),
        ("ip:2001:DB8:*", "ip:2001:db8:*"),
        ("permanent_identifier:00Ab*", "permanent-identifier:00Ab*"),
    ],
)
def test_patterns_are_read_in_any_ordinary_spelling(written, meant):
    assert parse_pattern(written) == meant


@pytest.mark.parametrize(
    ("pattern", "value", "expected"),
    [
        ("a*a", "a", False),
        ("a*a", "aa", True),
        ("*-*-x", "a-x", False),
        ("*-*-x", "a-b-x", True),
        ("?[a]", "aa", False),
        ("*a" * 50 + "b", "a" * 250, False),
    ],
)
def test_only_the_star_is_special_in_a_pattern(pattern, value, expected):
    assert matches(f"dns:{pattern}", Identifier("dns", value)) is expected
