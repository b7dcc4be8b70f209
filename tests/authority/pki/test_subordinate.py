"""A CA under a company's root: importing its chain, and obeying it."""

import datetime
import random
import shutil
import ssl

import pytest
from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from authority.admin.subordinate import import_files
from authority.attestation.factory import crls
from authority.attestation.factory.parsing import OutsideCertificate
from authority.context import Authority
from authority.errors import UsageError
from hsm import HsmError
from hsm.userfiles.pem import read_certificates
from tests.support import pkenroll
from tests.support.ca import Ca
from tests.support.ca_client import Client, Key, certificate_id, member, until
from tests.support.company import (
    CA,
    ISSUER,
    PLANT,
    CompanyCa,
    command,
    command_json,
    enrolled,
    openssl,
    saved_crls,
    subordinate,
    verify,
)
from tests.support.tokens import softhsm
from tests.support.tpm import make_swtpm, swtpm, tpm_factory

__all__ = ["make_swtpm", "softhsm", "swtpm", "tpm_factory"]

DAY = 86400
NAME = "meter.plant.example"


@pytest.fixture(scope="module")
def company(tmp_path_factory):
    return CompanyCa(tmp_path_factory.mktemp("company"))


@pytest.fixture(scope="module")
def policy_ca(tmp_path_factory, company):
    return CompanyCa(tmp_path_factory.mktemp("company"), "Policy CA", company)


@pytest.fixture
def waiting(tmp_path):
    ca = Ca(tmp_path / "ca", subordinate=True)
    ca.request = ca.folder / "issuer.csr"
    return ca


def device_of(ca, tmp_path, name=NAME, **members):
    return enrolled(member(ca, name), tmp_path, name, **members)


def https_issuer(ca):
    served = ssl.get_server_certificate(("127.0.0.1", ca.port))
    return x509.load_pem_x509_certificate(served.encode()).issuer


def subject_of(file):
    return x509.load_pem_x509_certificate(file.read_bytes()).subject


def test_init_writes_a_request_and_the_other_commands_say_what_they_wait_for(tmp_path):
    folder = tmp_path / "ca"
    made = command_json(folder, "init", "--host", "ca.example", "--subordinate")
    assert made["request"] == str(folder / "issuer.csr")
    shown = openssl("req", "-in", made["request"], "-verify", "-text", "-noout")
    assert "verify OK" in shown
    assert "CA:TRUE, pathlen:0" in shown
    assert not (folder / "root.pem").exists()
    assert "waiting for its certificate" in pkenroll("ca", "serve", "--dir", folder, status=2).stderr
    for words in (["list"], ["invite", "--allow", "*"], ["rotate"], ["crl"]):
        with pytest.raises(UsageError, match=r"(?s)waiting for its certificate.*issuer\.csr.*ca import"):
            command(folder, *words)


@pytest.mark.parametrize(
    "written",
    [
        "CN=Device CA,O=Example\\, Ltd,C=DE",
        "cn = Device CA, O=Example\\, Ltd, C=DE",
        "/C=DE/O=Example, Ltd/CN=Device CA",
    ],
)
def test_the_request_has_the_subject_that_the_company_wants(tmp_path, written):
    command(tmp_path, "init", "--host", "ca.example", "--subordinate", "--subject", written)
    request = x509.load_pem_x509_csr((tmp_path / "issuer.csr").read_bytes())
    assert [each.value for each in request.subject] == ["DE", "Example, Ltd", "Device CA"]


@pytest.mark.parametrize("written", ["", "Device CA", "C=Germany", "CN=", "X=1"])
def test_a_subject_that_is_none_makes_no_ca(tmp_path, written):
    with pytest.raises(UsageError, match="is not a subject"):
        command(tmp_path, "init", "--host", "ca.example", "--subordinate", "--subject", written)
    assert not list(tmp_path.iterdir())


def as_der(file):
    file.with_suffix(".cer").write_bytes(read_certificates(file)[0])
    return file.with_suffix(".cer")


def as_pkcs7(files, form, out):
    openssl(
        "crl2pkcs7",
        "-nocrl",
        *(word for file in files for word in ("-certfile", file)),
        "-outform",
        form,
        "-out",
        out,
    )
    return out


@pytest.mark.parametrize("form", ["pem", "der", "pkcs7", "windows"])
def test_a_chain_is_imported_in_any_form_and_order(waiting, company, policy_ca, tmp_path, form):
    stranger = CompanyCa(tmp_path, "Unrelated Root")
    files = [
        company.certificate,
        stranger.certificate,
        policy_ca.sign(waiting.request),
        *[policy_ca.certificate] * 2,
    ]
    bundle = tmp_path / "bundle"
    if form == "pem":
        bundle.write_bytes(b"".join(file.read_bytes() for file in files))
    elif form == "pkcs7":
        as_pkcs7(files, "DER", bundle)
    elif form == "windows":  # as certsrv's "Download certificate chain", saved from PowerShell
        text = as_pkcs7(files, "PEM", bundle).read_text().replace("PKCS7", "CERTIFICATE")
        bundle.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert (
        command_json(waiting, "import", *(map(as_der, files) if form == "der" else [bundle]))["issuer"] == 1
    )
    assert waiting.root.read_bytes() == company.certificate.read_bytes()
    assert not waiting.request.exists()
    with waiting:
        device = device_of(waiting, tmp_path)
    assert (len(device.certificates), verify(device.chain, company.certificate)) == (3, "OK")


def assert_refused(ca, saying, *files):
    with pytest.raises(UsageError, match=saying):
        command(ca, "import", *files)
    assert ca.request.exists()
    assert not ca.root.exists()


def test_import_says_what_is_wrong_and_changes_nothing(waiting, company, policy_ca, tmp_path, clock):
    request, root = waiting.request, company.certificate
    assert_refused(waiting, "none of these certificates is for the key", policy_ca.certificate, root)
    assert_refused(waiting, "lacks CN=Policy CA", policy_ca.sign(request), root)
    assert_refused(waiting, "lacks CN=Company Root", policy_ca.sign(request), policy_ca.certificate)
    assert_refused(waiting, "not signed by the key", company.sign(request), CompanyCa(tmp_path).certificate)
    for extensions, saying in {
        "basicConstraints=CA:FALSE": "not a CA certificate",
        "keyUsage=keyCertSign": "not a CA certificate",
        "basicConstraints=CA:TRUE\nkeyUsage=digitalSignature": "lacks keyCertSign",
        ISSUER + "1.2.3.4=critical,ASN1:NULL": "critical extension 1.2.3.4",
    }.items():
        assert_refused(waiting, saying, company.sign(request, extensions), root)
    assert_refused(waiting, "expired on", company.sign(request, days=-1), root)
    assert_refused(waiting, "SHA-1", company.sign(request, options=["-sha1"]), root)
    for extensions, days, saying in (
        (ISSUER, 9, "path length of 0"),
        (CA, -1, "expired"),
        ("", 9, "not a CA"),
    ):
        above = CompanyCa(tmp_path, "Above", company, extensions, days=days)
        assert_refused(waiting, saying, above.sign(request), above.certificate, root)
    revoked = company.sign(request)
    assert_refused(waiting, "is revoked", revoked, root, company.crl(revoked))
    good = company.sign(request)
    clock.now -= DAY
    with (
        Authority.open(waiting.folder, clock, may_wait=True) as early,
        pytest.raises(UsageError, match="not valid until"),
    ):
        import_files(early, [good, root])
    assert (
        command_json(waiting, "import", good, root)
        == command_json(waiting, "import", good)
        == {"issuer": 1, "crls": []}
    )


@pytest.mark.parametrize("digest", ["sha1", "sha256"])
def test_rsa_pss_counts_for_an_issuer_or_a_factory_only_with_a_strong_hash(waiting, tmp_path, digest):
    company = CompanyCa(tmp_path, key="rsa:2048")
    signed = company.sign(waiting.request, options=[f"-{digest}", "-sigopt", "rsa_padding_mode:pss"])
    child, root = (OutsideCertificate(read_certificates(file)[0]) for file in (signed, company.certificate))
    assert child.is_signed_by(root) == (digest == "sha256")
    if digest == "sha1":
        assert_refused(waiting, "SHA-1", signed, company.certificate)
    else:
        assert command_json(waiting, "import", signed, company.certificate)["issuer"] == 1


def test_a_root_may_sign_itself_with_sha1(tmp_path):
    old = CompanyCa(tmp_path, key="rsa:2048", options=["-sha1"])
    with subordinate(tmp_path / "ca", old) as ca:
        assert verify(device_of(ca, tmp_path).chain, old.certificate) == "OK"


def test_a_chain_longer_than_devices_take_is_refused(waiting, company, tmp_path):
    tiers = [company]
    for number in range(5):
        tiers.append(CompanyCa(tmp_path, f"Tier {number}", tiers[-1]))
    above = [tier.certificate for tier in tiers]
    assert_refused(waiting, "would have 7 certificates", tiers[5].sign(waiting.request), *above)
    command(waiting, "import", tiers[4].sign(waiting.request), *above)
    with waiting:
        assert len(device_of(waiting, tmp_path).certificates) == 6


def test_a_damaged_file_is_never_imported_and_never_crashes(waiting, company, tmp_path):
    sound, chance = (
        read_certificates(company.sign(waiting.request, f"{ISSUER}nameConstraints={PLANT}"))[0],
        random.Random(17),
    )
    crl = x509.load_pem_x509_crl(company.crl().read_bytes()).public_bytes(Encoding.DER)
    with Authority.open(waiting.folder, may_wait=True) as ca:
        for _ in range(300):
            files = [bytearray(sound), bytearray(crl)]
            damaged = chance.choice(files)
            damaged[chance.randrange(len(damaged))] ^= chance.randrange(1, 256)
            for name, data in zip("ab", files, strict=True):
                (tmp_path / name).write_bytes(data)
            with pytest.raises((UsageError, HsmError)):
                import_files(ca, [tmp_path / "a", tmp_path / "b", company.certificate])


def test_the_issuers_name_and_key_identifier_are_copied_byte_for_byte(waiting, company, tmp_path):
    (tmp_path / "mask.cnf").write_text(
        "[req]\ndistinguished_name=dn\nstring_mask=MASK:0x800\n[dn]\n"
    )  # BMPString
    key = ["-key", waiting.folder / "next-issuer" / "key.pem", "-config", tmp_path / "mask.cnf"]
    openssl(
        "req", "-new", *key, "-utf8", "-subj", "/CN=Geräte  CA+OU=b/DC=corp", "-out", tmp_path / "renamed.csr"
    )
    command(
        waiting,
        "import",
        company.sign(tmp_path / "renamed.csr", ISSUER + "subjectKeyIdentifier=0A0B0C"),
        company.certificate,
    )
    with waiting:
        client = member(waiting, NAME)
        device = enrolled(client, tmp_path, NAME)
        assert client.enroll(NAME, replaces=certificate_id(device.leaf.public_bytes(Encoding.DER)))
    leaf, issuer = (asn1.Certificate.load(each.public_bytes(Encoding.DER)) for each in device.certificates)
    assert "Geräte".encode("utf-16-be") in issuer.subject.dump()
    assert (leaf.issuer.dump(), leaf.authority_key_identifier) == (issuer.subject.dump(), b"\x0a\x0b\x0c")
    command(waiting, "import", company.crl())
    assert (
        verify(device.chain, waiting.root, "-crl_check_all", "-CRLfile", saved_crls(waiting, tmp_path))
        == "OK"
    )


def test_a_name_outside_the_constraints_is_refused_when_it_is_ordered(company, tmp_path):
    above = CompanyCa(tmp_path, "Above", company, CA + "nameConstraints=excluded;DNS:office.plant.example")
    names = f"nameConstraints={PLANT},permitted;DNS:.Yard.Example,excluded;IP:127.9.0.0/255.255.0.0"
    with subordinate(tmp_path / "ca", above, ISSUER + names, above=[company.certificate]) as ca:
        client = member(ca, "dns:*", "ip:*", "permanent-identifier:*")
        for name, reason in {
            "dns:bank.example": "permit only plant.example, .Yard.Example",
            "dns:powerplant.example": "permit only",
            "dns:yard.example": "permit only",
            "dns:pc.office.plant.example": "CN=Above,O=Company exclude office.plant.example",
            "dns:*.plant.example": "exclude office.plant.example",
            "ip:10.0.0.1": "permit only 127.0.0.0/8",
            "ip:::1": "permit only",
            "ip:127.9.0.1": "exclude 127.9.0.0/16",
        }.items():
            problem = client.ask(NAME, name, key=Key())[0].refused("rejectedIdentifier", reason)
            assert [each["identifier"]["value"] for each in problem["subproblems"]] == [
                name.partition(":")[2]
            ]
        for name in (
            "plant.example",
            "a.b.yard.example",
            "ip:127.8.0.1",
            "permanent-identifier:bank.example",
        ):
            assert verify(enrolled(client, tmp_path, name).chain, company.certificate) == "OK"


def test_an_order_from_before_a_stricter_issuer_is_not_issued(company, tmp_path):
    with subordinate(tmp_path / "ca", company) as ca:
        order = member(ca, "a.example").order("a.example")
        command(ca, "rotate")
        command(ca, "import", company.sign(ca.folder / "issuer.csr", f"{ISSUER}nameConstraints={PLANT}"))
        order.finalize(Key().csr("a.example")).refused("rejectedIdentifier", "permit only")


def test_constraints_on_subjects_and_on_serial_numbers_are_obeyed(company, tmp_path):
    serials = "excluded;otherName:1.3.6.1.5.5.7.8.3;UTF8:x"
    names = f"nameConstraints=permitted;dirName:in,excluded;dirName:out,{serials}\n"
    names += "[in]\nO=Company\n[out]\nO=Company\nCN=A.Example"
    with subordinate(tmp_path / "ca", company, ISSUER + names) as ca:
        client = member(ca, "dns:*", "permanent-identifier:*")
        device = enrolled(client, tmp_path, NAME)
        client.ask("permanent-identifier:1")[0].refused("rejectedIdentifier", "cannot compare")
        client.ask("a.example")[0].refused("rejectedIdentifier", "exclude CN=A.Example")
    assert device.leaf.subject.rfc4514_string() == f"CN={NAME},O=Company"
    assert verify(device.chain, company.certificate) == "OK"


@pytest.mark.parametrize(
    ("subject", "more", "saying"),
    [
        ("CN=Devices,O=Other", "", "permit only O=Company"),
        ("CN=Devices,O=Company", "subjectAltName=DNS:ca.other.example", "permit only plant.example"),
    ],
)
def test_an_issuer_outside_the_constraints_above_it_is_not_imported(company, tmp_path, subject, more, saying):
    names = "nameConstraints=permitted;DNS:plant.example,permitted;dirName:in\n[in]\nO=Company"
    above = CompanyCa(tmp_path, "Above", company, CA + names)
    ca = Ca(tmp_path / "ca", subordinate=True, subject=subject)
    signed = above.sign(ca.folder / "issuer.csr", ISSUER + more)
    assert "permitted subtree violation" in verify(
        signed, company.certificate, "-untrusted", above.certificate
    )
    with pytest.raises(UsageError, match=f"verifiers would refuse {subject}.*{saying}"):
        command(ca, "import", signed, above.certificate, company.certificate)


def test_a_delta_crl_that_lifts_a_hold_revokes_nothing(company, tmp_path):
    ca, now = subordinate(tmp_path / "ca", company), datetime.datetime.now(datetime.UTC)
    own, root = (
        x509.load_pem_x509_certificate(file.read_bytes()) for file in (ca.signed, company.certificate)
    )
    for number, reason in enumerate((x509.ReasonFlags.certificate_hold, x509.ReasonFlags.remove_from_crl), 2):
        entry = x509.RevokedCertificateBuilder(own.serial_number, now).add_extension(
            x509.CRLReason(reason), False
        )
        crl = (
            x509.CertificateRevocationListBuilder(root.subject, now, now, [], [entry.build()])
            .add_extension(x509.CRLNumber(number), False)
            .add_extension(x509.DeltaCRLIndicator(1), True)
            .sign(load_pem_private_key(company.key.read_bytes(), None), hashes.SHA256())
        )
        (tmp_path / "delta.crl").write_bytes(crl.public_bytes(Encoding.DER))
        command(ca, "import", tmp_path / "delta.crl")
        with ca.open() as opened:
            assert opened.issuers.is_revoked(1) == (reason is x509.ReasonFlags.certificate_hold)
        assert bool(crls.read([tmp_path / "delta.crl"])[0].serials) == (number == 2)


def test_key_usages_policies_and_the_end_of_the_whole_chain_are_obeyed(company, tmp_path):
    policy = "certificatePolicies=1.2.3.4\n"
    above = CompanyCa(
        tmp_path, "Above", company, f"{CA}{policy}policyConstraints=requireExplicitPolicy:0", days=30
    )
    usages = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign\nextendedKeyUsage=serverAuth\n"
    settings = '[profiles.client]\nextended_key_usage = ["clientAuth"]'
    with subordinate(tmp_path / "ca", above, usages + policy, settings, [company.certificate]) as ca:
        client = member(ca, NAME)
        device = enrolled(client, tmp_path, NAME)
        client.ask(NAME, profile="client")[0].refused("invalidProfile")
        assert client.http("GET", ca.url.replace("directory", "crl/1.crl")).status == 404
    for said in ("asks for 90 days", "go without", "orders are refused", "lacks cRLSign"):
        assert said in ca.warnings
    extensions = {type(each.value): each.value for each in device.leaf.extensions}
    assert list(extensions[x509.ExtendedKeyUsage]) == [x509.oid.ExtendedKeyUsageOID.SERVER_AUTH]
    assert x509.CRLDistributionPoints not in extensions
    assert device.leaf.not_valid_after_utc == device.certificates[2].not_valid_after_utc
    assert verify(device.chain, company.certificate, "-policy_check", "-policy", "1.2.3.4") == "OK"


@pytest.mark.parametrize(
    ("extension", "saying"),
    [
        ("nameConstraints=permitted;IP:10.0.0.0/255.0.0.0", "called 127.0.0.1"),
        ("extendedKeyUsage=clientAuth", "serverAuth"),
    ],
)
def test_an_issuer_that_may_not_sign_for_https_says_so_at_import_and_at_start(
    company, tmp_path, extension, saying
):
    ca = subordinate(tmp_path / "ca", company, ISSUER + extension)
    assert saying in ca.warnings
    with pytest.raises(UsageError, match=f"(?s){saying}.*https_certificate"):
        ca.start()


def test_critical_constraints_are_warned_of_and_mended_by_signing_the_same_request_again(
    waiting, company, tmp_path
):
    request = shutil.copy(waiting.request, tmp_path)
    critical = company.sign(request, f"{ISSUER}nameConstraints=critical,{PLANT}")
    said = command(waiting, "import", critical, company.certificate).stderr
    assert all(words in said for words in ("mbedTLS", "non-critical", "https_certificate"))
    with waiting:
        mended = company.sign(request, f"{ISSUER}nameConstraints={PLANT}")
        assert command(waiting, "import", mended).stderr == ""
        assert device_of(waiting, tmp_path).certificates[1].public_bytes(Encoding.PEM) == mended.read_bytes()
    with pytest.raises(UsageError, match="another name"):
        command(waiting, "import", company.sign(request, options=["-subj", "/CN=Renamed"]))


def test_the_old_issuer_serves_until_the_next_is_imported_and_the_companys_crls_are_passed_on(tmp_path):
    company = CompanyCa(tmp_path)
    with subordinate(tmp_path / "ca", company) as ca:
        client, request = member(ca, NAME), ca.folder / "issuer.csr"
        assert command_json(ca, "rotate") == {"request": str(request)}
        first = request.read_bytes()
        command(ca, "rotate")
        assert request.read_bytes() == first
        with pytest.raises(UsageError, match="still waiting"):
            command(ca, "rotate", "--key-type", "p384")
        assert "still waiting" in command(ca, "import", ca.signed).stderr
        old = enrolled(client, tmp_path, NAME)
        signed = company.sign(request)
        assert command_json(ca, "import", signed)["issuer"] == 2
        new = enrolled(client, tmp_path, NAME)
        assert (old.leaf.issuer, new.leaf.issuer) == (subject_of(ca.signed), subject_of(signed))
        assert old.leaf.issuer != new.leaf.issuer

        assert "no current CRL of CN=Company Root" in command(ca, "crl").stderr
        with pytest.raises(UsageError, match="not signed by any CA above"):
            command(ca, "import", CompanyCa(tmp_path).crl())
        earlier = company.crl()
        command(ca, "import", company.crl(ca.signed))
        with pytest.raises(UsageError, match="newer CRL"):
            command(ca, "import", earlier)
        assert command_json(ca, "import", signed, earlier) == {"issuer": 2, "crls": []}
        checking = ["-crl_check_all", "-CRLfile", saved_crls(ca, tmp_path)]
        assert verify(new.chain, ca.root, *checking) == "OK"
        assert "certificate revoked" in verify(old.chain, ca.root, *checking)
        until(lambda: https_issuer(ca) == new.leaf.issuer)

        assert "issuer 2 is revoked" in command(ca, "import", company.crl(signed)).stderr
        client.order(NAME).finalize(Key().csr(NAME)).refused("serverInternal", "revoked", 503)


def test_a_ca_with_its_own_root_joins_a_company_and_keeps_its_https_until_that_root_is_retired(
    start_ca, company, tmp_path
):
    ca = start_ca()
    own_root = shutil.copy(ca.root, tmp_path)
    with pytest.raises(UsageError, match="asked for no certificate"):
        command(ca, "import", company.certificate)
    command(ca, "rotate", "--subordinate")
    said = command(ca, "import", company.sign(ca.folder / "issuer.csr"), company.certificate).stderr
    assert "new chains do not verify under CN=pkenroll root" in said
    ca.restart()
    assert Client(ca.url, own_root).directory
    assert verify(device_of(ca, tmp_path).chain, company.certificate) == "OK"
    command(ca, "retire-root", "--yes")
    assert ca.root.read_bytes() == company.certificate.read_bytes()
    assert Client(ca.restart().url, company.certificate).directory


def test_a_root_is_not_retired_while_https_has_no_other(company, tmp_path):
    ca = Ca(tmp_path / "ca")
    command(ca, "rotate", "--subordinate")
    signed = company.sign(ca.folder / "issuer.csr", ISSUER + "extendedKeyUsage=clientAuth")
    command(ca, "import", signed, company.certificate)
    with pytest.raises(UsageError, match="HTTPS certificate would lead to no root"):
        command(ca, "retire-root", "--yes")


def test_a_companys_cross_certificate_carries_devices_over_to_its_new_root(tmp_path):
    old, new = CompanyCa(tmp_path), CompanyCa(tmp_path)  # of one name, as Windows renews a root
    with subordinate(tmp_path / "ca", old) as ca:
        command(ca, "rotate")
        files = [new.certificate, old.sign(new.request, CA), new.sign(ca.folder / "issuer.csr")]
        assert command(ca, "import", *files).stderr == ""
        device = device_of(ca, tmp_path)
    assert ca.root.read_bytes() == old.certificate.read_bytes() + new.certificate.read_bytes()
    assert [verify(device.chain, each.certificate) for each in (old, new)] == ["OK", "OK"]


@pytest.mark.parametrize("hardware", ["softhsm", "swtpm"])
def test_the_key_of_a_subordinate_may_be_in_hardware(company, tmp_path, request, hardware):
    place = request.getfixturevalue(hardware)
    uri = place.uri() if hardware == "softhsm" else place.uri
    with subordinate(tmp_path / "ca", company, key=uri) as ca:
        client = member(ca, NAME)
        with pytest.raises(UsageError, match="in hardware"):
            command(ca, "rotate")
        command(ca, "rotate", "--key", uri)
        command(ca, "import", company.sign(ca.folder / "issuer.csr"))
        assert verify(enrolled(client, tmp_path, NAME).chain, company.certificate) == "OK"
    assert not any(b"BEGIN PRIVATE KEY" in file.read_bytes() for file in ca.folder.glob("issuers/*/*.*"))
    attestation = x509.load_pem_x509_certificate((ca.folder / "attestation" / "root.pem").read_bytes())
    attestation.verify_directly_issued_by(attestation)
