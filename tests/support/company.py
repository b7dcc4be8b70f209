"""A company's PKI, made with the openssl command; and running `pkenroll ca` beside it."""

import itertools
import json
import subprocess
from types import SimpleNamespace

from click.testing import CliRunner
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from pkenroll.cli.ca.group import ca as ca_group

from . import program
from .ca import Ca
from .ca_client import Key

CA = "basicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign,cRLSign\n"
ISSUER = "basicConstraints=critical,CA:TRUE,pathlen:0\nkeyUsage=critical,keyCertSign,cRLSign\n"
PLANT = "permitted;DNS:plant.example,permitted;IP:127.0.0.0/255.0.0.0"

_numbers = itertools.count(1)


def openssl(*arguments, check=True):
    result = subprocess.run([program("openssl"), *map(str, arguments)], capture_output=True, text=True)
    assert not (check and result.returncode), result.stderr + result.stdout
    return result.stdout + result.stderr


def verify(chain, roots, *options):
    """What `openssl verify` says of a PEM file that starts with the leaf: "OK", or its complaint."""
    trust = ["-no-CApath", "-no-CAstore", "-CAfile", roots, "-untrusted", chain]
    said = openssl("verify", "-x509_strict", *trust, *options, chain, check=False)
    return "OK" if said == f"{chain}: OK\n" else said


class CompanyCa:
    """A root, or with `parent` an intermediate. `certificate` and `request` are PEM files."""

    def __init__(self, folder, name="Company Root", parent=None, extensions=CA, key="ec", **signing):
        self.folder = folder / f"company-{next(_numbers)}"
        self.folder.mkdir(parents=True)
        self.key, self.request = self.folder / "key.pem", self.folder / "request.pem"
        kind = ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"] if key == "ec" else [key]
        subject = ["-subj", f"/O=Company/CN={name}"]
        openssl(
            "req", "-new", "-newkey", *kind, "-nodes", "-keyout", self.key, *subject, "-out", self.request
        )
        (self.folder / "index").touch()
        (self.folder / "number").write_text("01\n")
        (self.folder / "ca.cnf").write_text(
            f"[ca]\ndefault_ca=own\n[own]\ndatabase={self.folder}/index\ncrlnumber={self.folder}/number\n"
            "default_md=sha256\ncrl_extensions=crl\n[crl]\nauthorityKeyIdentifier=keyid\n"
        )
        self.certificate = None
        self.certificate = (parent or self).sign(self.request, extensions, **{"days": 7300, **signing})

    def sign(self, request, extensions=ISSUER, days=1825, options=()):
        out, settings = self.folder / f"signed-{next(_numbers)}.pem", self.folder / "extensions.cnf"
        settings.write_text(f"subjectKeyIdentifier=hash\nauthorityKeyIdentifier=keyid\n{extensions}")
        signer = ["-CA", self.certificate, "-CAkey", self.key] if self.certificate else ["-key", self.key]
        openssl(
            "x509",
            "-req",
            "-in",
            request,
            *signer,
            "-extfile",
            settings,
            "-days",
            days,
            *options,
            "-out",
            out,
        )
        return out

    def crl(self, *revoking, days=30):
        """The file of its next CRL."""
        own = ["ca", "-config", self.folder / "ca.cnf", "-cert", self.certificate, "-keyfile", self.key]
        for certificate in revoking:
            openssl(*own, "-revoke", certificate)
        out = self.folder / f"{next(_numbers)}.crl"
        openssl(*own, "-gencrl", "-crldays", days, "-out", out)
        return out


def command(ca, name, *arguments):
    """`pkenroll ca NAME --dir ...` in this process, which raises its errors. `ca` may be a folder."""
    words = [name, "--dir", getattr(ca, "folder", ca), *arguments]
    result = CliRunner().invoke(ca_group, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def command_json(ca, name, *arguments):
    return json.loads(command(ca, name, *arguments, "--json").stdout)


def subordinate(folder, company, extensions=ISSUER, settings="", above=(), **options):
    """Our CA under `company`, not started. `warnings` is what `import` said, and `signed` its certificate."""
    ca = Ca(folder, settings, subordinate=True, **options)
    ca.signed = company.sign(folder / "issuer.csr", extensions)
    ca.warnings = command(ca, "import", ca.signed, company.certificate, *above).stderr
    return ca


def credentials(folder, chain, key):
    """The files of a PEM chain and its Key, and the parsed `certificates`."""
    stem = folder / f"device-{next(_numbers)}"
    files = SimpleNamespace(chain=stem.with_suffix(".pem"), key=stem.with_suffix(".key"))
    files.chain.write_bytes(chain)
    files.key.write_bytes(
        key.secret.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )
    files.certificates = x509.load_pem_x509_certificates(chain)
    files.leaf = files.certificates[0]
    return files


def enrolled(client, folder, *names, **members):
    """The `credentials` of a new P-256 key."""
    order = client.order(*names, key=Key(), **members)
    order.prove_all()
    return credentials(folder, order.chain(), order.key)


def each_root(ca, folder):
    """A file for each certificate in root.pem."""
    files = []
    for root in x509.load_pem_x509_certificates(ca.root.read_bytes()):
        files.append(folder / f"root-{next(_numbers)}.pem")
        files[-1].write_bytes(root.public_bytes(serialization.Encoding.PEM))
    return files


def saved_crls(ca, folder):
    file = folder / f"crls-{next(_numbers)}.pem"
    file.write_text(command(ca, "crl").stdout)
    return file
