import datetime
import re

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from authority.attestation.activation import Candidate
from authority.attestation.errors import Refusal
from authority.attestation.inventory import Inventory
from authority.attestation.manufacturers import Certificate, Manufacturers, certificate_files
from authority.attestation.reloading import ReloadingFile
from hsm import der
from hsm.errors import BadInput
from hsm.userfiles.pem import read_certificates
from tests.support import VECTORS, missing, pkenroll
from tests.support.ca import Ca
from tests.support.ca_client import b64


class Party:
    def __init__(self, name, issuer=None, is_ca=True, key=None):
        self.key = key or ec.generate_private_key(ec.SECP256R1())
        self.name = x509.Name.from_rfc4514_string(name)
        self.issuer = issuer or self
        dates = datetime.datetime(2001, 1, 1), datetime.datetime(2002, 1, 1)
        builder = x509.CertificateBuilder(self.issuer.name, self.name, self.key.public_key(), 1, *dates)
        signed = builder.add_extension(x509.BasicConstraints(is_ca, None), True).sign(
            self.issuer.key, hashes.SHA256()
        )
        self.encoded = signed.public_bytes(serialization.Encoding.DER)
        self.certificate = Certificate.parse(self.encoded)


@pytest.fixture
def root():
    return Party("CN=Root+O=Acme")


@pytest.fixture
def trusted(root, tmp_path):
    (tmp_path / "acme").mkdir()
    (tmp_path / "acme" / "ROOT.CER").write_bytes(root.encoded)
    (tmp_path / "notes.txt").write_text("not a certificate")
    return Manufacturers(certificate_files([tmp_path]))


def test_device_may_supply_the_intermediates_and_dates_do_not_matter(root, trusted):
    middle = Party("CN=Middle", root)
    leaf = Party("CN=TPM", middle, is_ca=False)
    assert trusted.vouch_for(leaf.certificate, [root.certificate, middle.certificate])
    assert not trusted.vouch_for(leaf.certificate, [])


def test_another_tpms_certificate_is_no_intermediate(root, trusted):
    genuine = Party("CN=TPM", root, is_ca=False)
    assert not trusted.vouch_for(Party("CN=Other", genuine).certificate, [genuine.certificate])


def test_root_of_the_same_name_is_not_trusted(trusted):
    lookalike = Party("CN=Root+O=Acme")
    assert not trusted.vouch_for(Party("CN=TPM", lookalike).certificate, [lookalike.certificate])


def test_issuer_name_that_breaks_der_ordering_is_still_followed(root, trusted):
    signed, algorithm, _ = der.children(Party("CN=TPM", root).encoded)
    (attributes,) = der.children(root.name.public_bytes())
    first, second = der.children(b"\x30" + attributes[1:])
    signed = signed.replace(first + second, second + first)
    untidy = der.sequence(signed, algorithm, der.bit_string(root.key.sign(signed, ec.ECDSA(hashes.SHA256()))))
    with pytest.raises(ValueError, match="Ordering"):
        x509.load_der_x509_certificate(untidy)
    assert trusted.vouch_for(Certificate.parse(untidy), [])


@pytest.mark.parametrize(
    ("key", "reason"),
    [
        (ec.generate_private_key(ec.SECP256K1()), "is refused"),
        (ed25519.Ed25519PrivateKey.generate(), "is none of"),
    ],
    ids=["secp256k1", "ed25519"],
)
def test_endorsement_key_of_a_type_that_no_tpm_has_is_refused(root, trusted, key, reason):
    request = {"endorsementCertificates": [b64(Party("CN=TPM", root, key=key).encoded)]}
    with pytest.raises(Refusal, match=reason):
        Candidate.check(request, trusted, Inventory([]))


def test_intermediate_whose_key_cannot_have_signed_vouches_for_nothing(root, trusted):
    named_alike = Party("CN=Middle", root, key=ed25519.Ed25519PrivateKey.generate())
    assert not trusted.vouch_for(Party("CN=TPM", Party("CN=Middle")).certificate, [named_alike.certificate])


def test_file_that_is_no_certificate_is_named(tmp_path):
    (tmp_path / "key.der").write_bytes(der.sequence(der.unsigned(b"\1")))
    with pytest.raises(BadInput, match=r"key\.der"):
        Manufacturers(certificate_files([tmp_path]))


def test_a_link_to_a_folder_is_followed_once(root, tmp_path):
    for folder in ("trusted", "elsewhere"):
        (tmp_path / folder).mkdir()
    (tmp_path / "elsewhere" / "root.der").write_bytes(root.encoded)
    (tmp_path / "elsewhere" / "back").symlink_to("../trusted")
    (tmp_path / "trusted" / "maker").symlink_to("../elsewhere")
    assert certificate_files([tmp_path / "trusted"]) == [tmp_path / "trusted" / "maker" / "root.der"]


def test_unreadable_files_are_reported_by_name_and_the_others_still_vouch(root, trusted, tmp_path):
    (tmp_path / "404.crt").write_text("<html>Not found</html>")
    (tmp_path / "short.der").write_bytes(root.encoded[:-1])
    for link, target in (("gone.pem", "nowhere"), ("gone", "nowhere"), ("loop.pem", "loop.pem")):
        (tmp_path / link).symlink_to(target)
    reports = []
    others = ReloadingFile(
        lambda: certificate_files([tmp_path]), lambda files: Manufacturers(files, reports.append)
    ).get()
    names = ["404.crt", "gone", "gone.pem", "loop.pem", "short.der"]
    assert [re.search(rf"{tmp_path}/([\w.]+)", report)[1] for report in reports] == names
    assert others.vouch_for(Party("CN=TPM", root).certificate, [])


def test_every_published_file_is_read_and_every_real_tpm_is_vouched_for():
    samples = VECTORS.parent / "samples" / "tpm"
    if not samples.is_dir():
        missing("the folder of real TPM certificates")
    files = certificate_files([samples / "manufacturers"])
    assert set(files) == {file for file in (samples / "manufacturers").rglob("*") if file.is_file()}
    makers, endorsements = Manufacturers(files), list((samples / "endorsement").iterdir())
    assert len(endorsements) >= 9
    for file in endorsements:
        own, *issuers = map(Certificate.parse, read_certificates(file))
        assert makers.vouch_for(own, issuers), file.name


def test_ca_starts_beside_an_unreadable_file_and_its_operator_is_told(root, tmp_path):
    ca = Ca(tmp_path / "ca")
    (ca.folder / "attestation/manufacturers/404.crt").write_text("<html>Not found</html>")
    (ca.folder / "attestation/manufacturers/root.crt").write_bytes(root.encoded + b"\r\n")
    with ca:
        told = pkenroll("ca", "attestation", "inventory", "--dir", ca.folder).stderr
    assert "404.crt holds no certificate" in told
    assert "certificates: 1" in told
