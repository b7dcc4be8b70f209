"""Which chains a secret may be sent to. cryptography builds every certificate and CRL here."""

import ipaddress
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, mlkem, rsa
from cryptography.hazmat.primitives.serialization import Encoding

from agent.core.errors import EnrollError
from agent.host.encryption import Recipient, check_recipient, encrypt, seal
from hsm import HsmError, der
from hsm.algorithms import algorithm

NOW, DAY = datetime.now(UTC), timedelta(days=1)
NAME, ID = x509.DNSName("pump-7.plant.example"), "dns:pump-7.plant.example"
SERIAL = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.3"), b"\x30\x06\x0c\x040042")
MODULE = x509.OtherName(x509.ObjectIdentifier("1.3.6.1.5.5.7.8.4"), b"\x30\x09\x06\x03\x88\x37\x03\x04\x02S1")
UNKNOWN = x509.UnrecognizedExtension(x509.ObjectIdentifier("2.999.1"), b"\x05\0")
MAPPING = x509.UnrecognizedExtension(  # of 2.999.1 to 2.999.2, and the one here that is not critical
    x509.ExtensionOID.POLICY_MAPPINGS, bytes.fromhex("300c300a06038837010603883702")
)
KEM = mlkem.MLKEM768PrivateKey.generate()
PLACE = x509.UniformResourceIdentifier("http://ca.example/1.crl")
_USAGES = "digital_signature content_commitment key_encipherment data_encipherment key_agreement "
_USAGES += "key_cert_sign crl_sign encipher_only decipher_only"


def usage(*allowed):
    return x509.KeyUsage(**{name: name in allowed for name in _USAGES.split()})


def subtrees(permitted=None, excluded=None):
    return x509.NameConstraints(permitted and [permitted], excluded and [excluded])


def directory(text):
    return x509.DirectoryName(x509.Name.from_rfc4514_string(text))


class Party:
    """A CA's certificate and key; self-signed without a `parent`. `more` replaces extensions of its type."""

    def __init__(self, subject, parent=None, *more, key=None, days=(-1, 1)):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name, self.serial = x509.Name.from_rfc4514_string(subject), x509.random_serial_number()
        parent, public = parent or self, self.key.public_key()
        self.key_id = self.serial.to_bytes(20)
        usual = [x509.BasicConstraints(True, None), usage("key_cert_sign", "crl_sign")]
        builder = x509.CertificateBuilder(parent.name, self.name, public, self.serial, *self._dates(days))
        for value in {type(value): value for value in (*usual, *more)}.values():
            builder = builder.add_extension(value, value is not MAPPING)
        builder = builder.add_extension(x509.SubjectKeyIdentifier(self.key_id), False)
        self.der = parent._sign(builder)

    def _dates(self, days):
        return [(NOW + count * DAY).replace(tzinfo=None) for count in days]

    def _sign(self, builder):
        hashed = isinstance(self.key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey)
        return builder.sign(self.key, hashes.SHA256() if hashed else None).public_bytes(Encoding.DER)

    def device(self, *more, names=(NAME,), key=KEM, subject="", **options):
        usual = x509.BasicConstraints(False, None), usage("key_encipherment")
        return Party(subject, self, *usual, x509.SubjectAlternativeName(names), *more, key=key, **options)

    def crl(self, *revoked, days=(-1, 1), more=None):
        entries = [x509.RevokedCertificateBuilder(party.serial, NOW - DAY).build() for party in revoked]
        builder = x509.CertificateRevocationListBuilder(self.name, *self._dates(days), [], entries)
        builder = builder.add_extension(x509.AuthorityKeyIdentifier(self.key_id, None, None), False)
        return self._sign(builder.add_extension(more, True) if more else builder)


ROOT = Party("CN=Root")
ISSUER = Party("CN=Issuer", ROOT)
DEVICE = ISSUER.device()


def check(*chain, roots=(ROOT,), identifier=None, crls=None):
    return check_recipient([each.der for each in chain], [each.der for each in roots], identifier, crls)


def refusal(*chain, **options):
    with pytest.raises(EnrollError) as refused:
        check(*chain, **options)
    return str(refused.value)


@pytest.mark.parametrize(
    "make",
    [
        mldsa.MLDSA44PrivateKey.generate,
        ed25519.Ed25519PrivateKey.generate,
        lambda: rsa.generate_private_key(65537, 2048),
    ],
)
def test_issuers_of_every_family_sign_certificates_and_crls(make):
    root = Party("CN=Root", key=make())
    issuer = Party("CN=Issuer", root, key=make())
    device = issuer.device()
    assert check(device, issuer, roots=[root], crls=[issuer.crl(), root.crl()]).identifiers == [ID]
    assert "was revoked" in refusal(device, issuer, roots=[root], crls=[issuer.crl(device)])


def test_a_chain_may_be_in_any_order_and_hold_the_devices_signing_certificate():
    signing = ISSUER.device(key=ROOT.key)
    assert check(ROOT, signing, ISSUER, DEVICE, ISSUER, identifier="Pump-7.plant.example.").identifiers == [
        ID
    ]


def test_a_sound_cross_certificate_is_found_beside_an_expired_one():
    new_root = Party("CN=New")
    issuer = Party("CN=Issuer", new_root)
    old, current = (Party("CN=New", ROOT, key=new_root.key, days=days) for days in ((-3, -2), (-1, 1)))
    assert check(issuer.device(), issuer, old, current)
    assert "CN=New expired" in refusal(issuer.device(), issuer, old)


def test_a_chain_that_does_not_reach_a_trusted_root_is_refused():
    for chain, roots in (([DEVICE, ISSUER], [Party("CN=Root")]), ([DEVICE], [ROOT]), ([DEVICE], [DEVICE])):
        assert "does not lead to a trusted root" in refusal(*chain, roots=roots)


def test_a_device_cannot_certify_another_even_if_it_is_trusted():
    signer = ISSUER.device(usage("key_cert_sign"), key=ISSUER.key, subject="CN=signer")
    assert "does not lead to a trusted root" in refusal(signer.device(), signer, ISSUER)
    assert "may not sign certificates" in refusal(signer.device(), roots=[signer])


@pytest.mark.parametrize(
    ("device", "reason"),
    [
        (ISSUER.device(days=(-2, -1)), "expired on"),
        (ISSUER.device(days=(1, 2)), "is not valid until"),
        (ISSUER.device(key=ROOT.key), "is for a p256 signing key"),
        (ISSUER.device(usage("digital_signature")), "does not allow keyEncipherment"),
        (ISSUER.device(UNKNOWN), "unknown critical extension, 2.999.1"),
        (ISSUER.device(names=[x509.DNSName("pump-8.plant.example")]), "of dns:pump-8.plant.example, not of"),
        (ISSUER.device(names=[x509.DNSName("*.plant.example")]), "not of"),
        (ISSUER.device(names=[SERIAL], subject="CN=pump-7.plant.example"), "not of"),
        (ROOT, "holds no device's certificate"),
    ],
)
def test_a_device_certificate_is_refused_with_the_reason(device, reason):
    assert reason in refusal(device, ISSUER, identifier=ID)


def test_a_file_of_several_devices_is_refused():
    assert "2 ML-KEM certificates" in refusal(DEVICE, ISSUER.device(), ISSUER)
    assert "more than 32" in refusal(DEVICE, *[ISSUER] * 32)


def test_every_kind_of_identifier_is_shown_and_matched_exactly():
    device = ISSUER.device(names=[SERIAL, MODULE, x509.IPAddress(ipaddress.ip_address("::1"))])
    spelt = ["permanent-identifier:0042", "hardware-module:S1/2.999.3", "ip:::1"]
    for identifier in spelt:
        assert check(device, ISSUER, identifier=identifier).identifiers == spelt
    for identifier in ("permanent-identifier:42", "permanent-identifier:0042/1.2", "dns:0042"):
        assert "not of" in refusal(device, ISSUER, identifier=identifier)


def test_the_limits_of_each_issuer_hold_and_those_of_the_root():
    for more, days, reason in (([usage("crl_sign")], (-1, 1), "may not sign"), ([], (-2, -1), "expired")):
        limited = Party("CN=Limited", ROOT, *more, days=days)
        assert reason in refusal(limited.device(), limited)
        assert reason in refusal(limited.device(), roots=[limited])
    last = Party("CN=Last", ROOT, x509.BasicConstraints(True, 0))
    below, rekeyed = Party("CN=Below", last), Party("CN=Last", last)
    assert "path length" in refusal(below.device(), below, last)
    assert check(rekeyed.device(), rekeyed, last)


def test_a_version_1_certificate_may_be_a_root_but_no_issuer_below_one():
    def version_1(party, signer):
        tbs, signature_id, _ = der.children(party.der)
        tbs = der.sequence(*der.children(tbs)[1:-1])
        signature = signer.key.sign(tbs, ec.ECDSA(hashes.SHA256()))
        party.der = der.sequence(tbs, signature_id, der.element(der.BIT_STRING, b"\0" + signature))
        return party

    old = Party("CN=Old")
    assert check(old.device(), roots=[version_1(old, old)])
    namesake = version_1(Party("CN=Root", ROOT), ROOT)
    assert "may not sign certificates" in refusal(namesake.device(), namesake)


def purposes(*names):
    return x509.ExtendedKeyUsage([getattr(x509.ExtendedKeyUsageOID, name) for name in names])


@pytest.mark.parametrize(
    ("of_issuer", "of_device", "is_allowed"),
    [
        ([], [purposes("CLIENT_AUTH", "CODE_SIGNING")], True),
        ([purposes("EMAIL_PROTECTION")], [purposes("ANY_EXTENDED_KEY_USAGE")], True),
        ([], [purposes("CODE_SIGNING")], False),
        ([], [x509.ExtendedKeyUsage([UNKNOWN.oid])], False),
        ([purposes("TIME_STAMPING")], [], False),
        ([purposes("SERVER_AUTH")], [purposes("CLIENT_AUTH")], False),
    ],
)
def test_extended_key_usage_must_leave_a_purpose_that_receives_secrets(of_issuer, of_device, is_allowed):
    issuer = Party("CN=Issuer", ROOT, *of_issuer)
    chain = issuer.device(*of_device), issuer
    assert check(*chain) if is_allowed else "extended key usage" in refusal(*chain)


def policy(dotted):
    return x509.CertificatePolicies([x509.PolicyInformation(x509.ObjectIdentifier(dotted), None)])


GOLD, SILVER, ANY = policy("2.999.1"), policy("2.999.2"), policy("2.5.29.32.0")
REQUIRED = x509.PolicyConstraints(0, None)


@pytest.mark.parametrize(
    ("of_issuer", "of_device", "is_allowed"),
    [
        ([GOLD], [SILVER], True),
        ([REQUIRED, GOLD], [GOLD], True),
        ([REQUIRED, ANY], [GOLD], True),
        ([REQUIRED, ANY], [ANY], True),
        ([x509.PolicyConstraints(2, None)], [], True),
        ([x509.PolicyConstraints(None, 0)], [], True),
        ([x509.PolicyConstraints(1, None)], [], False),
        ([REQUIRED, GOLD], [], False),
        ([REQUIRED, GOLD], [SILVER], False),
        ([REQUIRED], [GOLD], False),
        ([], [REQUIRED, GOLD], False),
        ([REQUIRED, ANY, x509.InhibitAnyPolicy(0)], [ANY], False),
        ([REQUIRED, GOLD, MAPPING], [GOLD], False),
    ],
)
def test_a_policy_that_is_required_must_run_through_the_path(of_issuer, of_device, is_allowed):
    issuer = Party("CN=Issuer", ROOT, *of_issuer)
    chain = issuer.device(*of_device), issuer
    assert check(*chain) if is_allowed else "requires a certificate policy" in refusal(*chain)


ADDRESS, NETWORK = x509.IPAddress(ipaddress.ip_address("10.0.0.7")), ipaddress.ip_network


@pytest.mark.parametrize(
    ("name", "subtree", "is_within"),
    [
        (NAME, x509.DNSName("Plant.example"), True),
        (NAME, x509.DNSName(".plant.example"), True),
        (NAME, x509.DNSName("ant.example"), False),
        (NAME, x509.DNSName(".pump-7.plant.example"), False),
        (ADDRESS, x509.IPAddress(NETWORK("10.0.0.0/8")), True),
        (ADDRESS, x509.IPAddress(NETWORK("::/0")), False),
        (x509.RFC822Name("a@plant.example"), x509.RFC822Name("plant.example"), True),
        (x509.RFC822Name("a@plant.example"), x509.RFC822Name("b@plant.example"), False),
        (PLACE, x509.UniformResourceIdentifier(".example"), True),
        (PLACE, x509.UniformResourceIdentifier("example"), False),
        (directory("CN=a,O=Plant"), directory("O=plant"), True),
        (directory("CN=a,O=Other"), directory("O=plant"), False),
    ],
)
def test_name_constraints_permit_and_exclude(name, subtree, is_within):
    for constraints, allowed in ((subtrees(subtree), is_within), (subtrees(None, subtree), not is_within)):
        issuer = Party("CN=Issuer", ROOT, constraints)
        chain = issuer.device(names=[name, SERIAL]), issuer
        assert check(*chain) if allowed else "name constraints" in refusal(*chain)


def test_name_constraints_reach_wildcards_subjects_issuers_and_names_without_a_rule():
    for constraints, options in (
        (subtrees(None, NAME), {"names": [x509.DNSName("*.plant.example")]}),
        (subtrees(directory("O=plant")), {"subject": "O=other"}),
        (subtrees(SERIAL), {"names": [SERIAL]}),
        (subtrees(None, SERIAL), {"names": [SERIAL]}),
    ):
        root = Party("CN=Root", None, constraints)
        assert "name constraints" in refusal(root.device(**options), roots=[root])
    root = Party("CN=Root", None, subtrees(directory("O=plant")))
    issuer = Party("O=other", root)
    assert "do not allow O=other" in refusal(issuer.device(), issuer, roots=[root])


def scope(name=None, users=False, cas=False, reasons=None):
    return x509.IssuingDistributionPoint(name and [name], None, users, cas, reasons, False, False)


@pytest.mark.parametrize(
    ("crls", "reason"),
    [
        ([ISSUER.crl(DEVICE)], f"{ID} was revoked"),
        ([ISSUER.crl(), ISSUER.crl(DEVICE, days=(-3, -2))], f"{ID} was revoked"),
        ([ISSUER.crl(), ROOT.crl(ISSUER)], "CN=Issuer was revoked"),
        ([ISSUER.crl(days=(-3, -2))], "out of date"),
        ([ISSUER.crl(days=(1, 2))], "not yet valid"),
        ([ISSUER.crl(), ROOT.crl(days=(-3, -2))], "CN=Issuer may be revoked"),
        ([Party("CN=Issuer").crl()], "no CRL that was given is signed by its issuer"),
        ([ROOT.crl()], "no CRL that was given"),
        ([], "no CRL that was given"),
        ([ISSUER.crl(more=x509.DeltaCRLIndicator(1))], "partial"),
        ([ISSUER.crl(more=scope(PLACE))], "partial"),
        ([ISSUER.crl(more=scope(cas=True))], "partial"),
        ([ISSUER.crl(more=scope(reasons=frozenset([x509.ReasonFlags.superseded])))], "partial"),
    ],
)
def test_a_certificate_that_is_or_may_be_revoked_is_refused(crls, reason):
    assert reason in refusal(DEVICE, ISSUER, crls=crls)


def test_a_current_crl_of_the_issuer_clears_a_certificate():
    others = [Party("CN=Issuer").crl(DEVICE), Party("CN=Root").crl(), ISSUER.crl(days=(-3, -2))]
    assert check(DEVICE, ISSUER, crls=[*others, ISSUER.crl(ISSUER.device())])
    listed = ISSUER.device(x509.CRLDistributionPoints([x509.DistributionPoint([PLACE], None, None, None)]))
    assert check(listed, ISSUER, crls=[ISSUER.crl(more=scope(PLACE, users=True))])
    unfit = Party("CN=Issuer", ROOT, usage("key_cert_sign"))
    assert "no CRL that was given" in refusal(unfit.device(), unfit, crls=[unfit.crl()])


@pytest.mark.filterwarnings("ignore")
def test_no_change_to_a_certificate_or_a_crl_is_accepted_or_gives_a_traceback():
    chance, parts = (
        random.Random(14),
        [ISSUER.device(names=[NAME, SERIAL, MODULE]).der, ISSUER.der, ISSUER.crl()],
    )
    for _ in range(600):
        given = list(map(bytearray, parts))
        part = chance.choice(given)
        part[chance.choice((1, -1)) * chance.randrange(min(len(part), 260))] ^= 1 << chance.randrange(1, 8)
        with suppress(EnrollError, HsmError):
            encrypt(given[:2], b"", trust=ROOT.der, crl=given[2])
            pytest.fail("a changed certificate or CRL was accepted")


@pytest.mark.parametrize("kind", [algorithm("ml-kem-512"), algorithm("ml-kem-768")], ids=["512", "768"])
def test_a_malformed_key_gets_no_message(kind):
    certificate = x509.load_der_x509_certificate(DEVICE.der)
    for public in (b"\xff" * kind.size, bytes(kind.size + 1)):
        with pytest.raises(EnrollError, match="is malformed"):
            seal(Recipient(certificate, kind, kind.spki(public)), b"secret")


def test_a_secret_past_the_limit_or_in_text_is_refused():
    with pytest.raises(EnrollError, match="more than 67108864 bytes"):
        seal(check(DEVICE, ISSUER), bytes((64 << 20) + 1))
    with pytest.raises(TypeError, match="must be bytes"):
        seal(check(DEVICE, ISSUER), "text")
