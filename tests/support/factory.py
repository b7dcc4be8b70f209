"""Factories that certify devices: one run by OpenSSL, and one that can get anything wrong."""

import datetime
import hashlib
import subprocess

import cbor2
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from . import program
from .ca_client import Key, b64

FOREVER = datetime.datetime(9999, 12, 31, 23, 59, 59, tzinfo=datetime.UTC)
LONG_AGO = datetime.datetime(2015, 1, 1, tzinfo=datetime.UTC)
COSE = {"p256": -7, "p384": -35, "p521": -36, "ed25519": -8, "rsa2048": -257}

_OPENSSL_CONFIG = """
[ca]
default_ca = factory
[factory]
database = index.txt
new_certs_dir = .
rand_serial = yes
default_md = sha256
default_crl_days = 30
unique_subject = no
policy = names
[names]
organizationName = optional
commonName = optional
serialNumber = optional
[issuer]
basicConstraints = critical,CA:TRUE,pathlen:0
keyUsage = critical,keyCertSign,cRLSign
[device]
keyUsage = critical,digitalSignature,keyAgreement
subjectAltName = otherName:1.3.6.1.5.5.7.8.4;SEQUENCE:module
1.3.6.1.4.1.32473.1 = critical,DER:DE:AD:BE:EF
subjectDirectoryAttributes = DER:30:00
[module]
type = OID:1.3.6.1.4.1.32473.2
serial = FORMAT:HEX,OCTETSTRING:0123A7
"""


class OpensslFactory:
    """An RSA root, a P-384 issuer, and devices' certificates that end in 9999 and have odd extensions."""

    def __init__(self, folder):
        self.folder, self.root = folder, folder / "root.pem"
        folder.mkdir(exist_ok=True)
        (folder / "openssl.cnf").write_text(_OPENSSL_CONFIG)
        (folder / "index.txt").touch()
        self.openssl("req -x509 -newkey rsa:2048 -nodes -keyout root.key -out root.pem -subj /CN=Maker")
        self._certify("issuer", "root", "/O=Maker/CN=Line-1", "issuer", "ec -pkeyopt ec_paramgen_curve:P-384")

    def openssl(self, words):
        subprocess.run([program("openssl"), *words.split()], cwd=self.folder, check=True, capture_output=True)

    def _certify(self, name, by, subject, extensions, key):
        self.openssl(f"req -new -newkey {key} -nodes -keyout {name}.key -out {name}.csr -subj {subject}")
        self.openssl(
            f"ca -batch -config openssl.cnf -cert {by}.pem -keyfile {by}.key -in {name}.csr -out {name}.pem "
            f"-extensions {extensions} -startdate 20150101000000Z -enddate 99991231235959Z"
        )

    def device(self, serial, key="ec -pkeyopt ec_paramgen_curve:P-256"):
        """The files of its key and of its chain."""
        self._certify(serial, "issuer", f"/O=Maker/CN=Sensor/serialNumber={serial}", "device", key)
        chain = self.folder / f"{serial}-chain.pem"
        chain.write_text("".join((self.folder / f"{n}.pem").read_text() for n in ("root", serial, "issuer")))
        return self.folder / f"{serial}.key", chain

    def crl(self, *revoked):
        issuer = "ca -config openssl.cnf -cert issuer.pem -keyfile issuer.key"
        for serial in revoked:
            self.openssl(f"{issuer} -revoke {serial}.pem")
        self.openssl(f"{issuer} -gencrl -out issuer.crl")
        return self.folder / "issuer.crl"


def section(root, allow="permanent-identifier:PLANT-*", identifier="serial-number", name="maker", **more):
    """A [factory.NAME] section of authority.toml."""
    values = {"roots": str(root), "allow": allow, "identifier": identifier, **more}
    return f"[factory.{name}]\n" + "".join(f"{key} = {value!r}\n" for key, value in values.items())


def subject(text):
    return x509.Name.from_rfc4514_string(text, {"serialNumber": x509.NameOID.SERIAL_NUMBER})


class Certified:
    """A key with its certificate: a root, an issuer or a device. `extensions` are (value, critical)."""

    def __init__(self, name, parent=None, *extensions, key=None, start=LONG_AGO, end=FOREVER, serial=None):
        self.key, self.name = key or Key(), subject(name)
        signer = parent or self
        builder = x509.CertificateBuilder(
            signer.name,
            self.name,
            self.key.secret.public_key(),
            serial or x509.random_serial_number(),
            start,
            end,
        )
        for value, critical in extensions:
            builder = builder.add_extension(value, critical)
        self.certificate = builder.sign(signer.key.secret, signer.digest)
        self.der, self.pem = map(self.certificate.public_bytes, (Encoding.DER, Encoding.PEM))
        self.chain = [self.der, *parent.chain] if parent else []

    @property
    def digest(self):
        return None if self.key.kind in ("ed25519", "ml-dsa-44") else hashes.SHA256()

    def issuer(self, name, *extensions, path_length=None, **options):
        return Certified(name, self, (x509.BasicConstraints(True, path_length), True), *extensions, **options)

    def device(self, serial_number, *extensions, **options):
        return Certified(f"serialNumber={serial_number}", self, *extensions, **options)

    def crl(self, *revoked, name=None):
        builder = x509.CertificateRevocationListBuilder(name or self.name, LONG_AGO, LONG_AGO)
        for each in revoked:
            entry = x509.RevokedCertificateBuilder(each.certificate.serial_number, LONG_AGO)
            builder = builder.add_revoked_certificate(entry.build())
        return builder.sign(self.key.secret, self.digest).public_bytes(Encoding.DER)

    def answer(self, order, position=0, bound=None, **members):
        """Send a `packed` statement for the order's key, or for `bound`. Returns the response."""
        challenge = order.challenge("device-attest-01", position)
        signed = order.key_authorization(challenge).encode()
        digests = (hashlib.sha256(each).digest() for each in (signed, (bound or order.key).spki))
        statement = {
            "alg": COSE[self.key.kind],
            "x5c": self.chain,
            "sig": self.key.sign(signed, x509_form=True),
            "keyBinding": self.key.sign(b"pkenroll key binding v1\0" + b"".join(digests), x509_form=True),
        }
        encoded = cbor2.dumps({"fmt": "packed", "attStmt": statement | members})
        return order.client.post(challenge["url"], {"attObj": b64(encoded)})

    def ready_order(self, client, name):
        order = client.order(name, key=Key())
        challenge = self.answer(order).json
        assert challenge["status"] == "valid", challenge
        order.prove_all()
        return order

    def enroll(self, client, name):
        return self.ready_order(client, name).certificate()

    def refusal(self, client, name, **options):
        """Why the CA does not take this certificate for this name."""
        challenge = self.answer(client.order(name, key=Key()), **options).json
        assert challenge["status"] == "invalid", challenge
        assert challenge["error"]["type"].endswith("badAttestationStatement")
        return challenge["error"]["detail"]
