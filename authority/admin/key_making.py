"""Making the CA's own keys, each with its certificate."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509

from hsm.userfiles import durable, pem

from ..pki.root_crls import crl_name
from ..pki.signing import Signer, Template, crl_point, extension, key_usage

ROOT_LIFETIME = 50 * 365 * 86400
ISSUER_LIFETIME = 30 * 365 * 86400
BACKDATE = 86400
HTTPS_ROOT = "HTTPS root"


def ca_extensions(path_length: int | None) -> list[bytes]:
    usage = key_usage(["digitalSignature", "keyCertSign", "cRLSign"])
    return [extension(x509.BasicConstraints(True, path_length), True), usage]


def common_name(name: str, role: str, signer: Signer) -> x509.NameAttribute[str]:
    # The key's id keeps the names of two CAs apart in one trust store.
    suffix = f" {role} {signer.key_id[:3].hex()}"
    fitting = name.encode()[: 64 - len(suffix)].decode(errors="ignore")
    return x509.NameAttribute(x509.NameOID.COMMON_NAME, fitting + suffix)


def draft_in(folder: Path) -> Path:
    """Where a key is made before it is renamed into place. What a killed command left there is dropped."""
    shutil.rmtree(folder / ".next", ignore_errors=True)
    return folder / ".next"


def put_in_place(draft: Path, final: Path) -> None:
    draft.rename(final)
    durable.sync_folder(final.parent)


@dataclass(frozen=True)
class KeyMaker:
    """`name` is the organization. With `crl_url`, a certificate says where its root's CRL is."""

    name: str
    now: int
    crl_url: str = ""

    def make(
        self,
        folder: Path,
        role: str,
        key_type: str = "p256",
        parent: Signer | None = None,
        *,
        start: int | None = None,
        lifetime: int = ROOT_LIFETIME,
        where: str | None = None,
        above: bytes = b"",
    ) -> Signer:
        """A root, unless it has a `parent`. `above` is the parent's cross-certificates."""
        signer = Signer.generate(folder, key_type, where)
        organization = x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, self.name)
        subject = x509.Name([organization, common_name(self.name, role, signer)])
        end = min(self.now + lifetime, parent.not_after) if parent else self.now + lifetime
        extensions = ca_extensions(0) + self._crl_point(parent) if parent else ca_extensions(None)
        template = Template(subject, signer.spki, start or self.now - BACKDATE, end, extensions)
        signer.certify(folder, template, parent, above)
        return signer

    def cross_certificate(self, new: Signer, old: Signer) -> bytes:
        """In PEM: the new root's name and key, signed by the old root."""
        extensions = ca_extensions(None) + self._crl_point(old)
        template = Template(
            new.subject, new.spki, new.not_before, min(new.not_after, old.not_after), extensions
        )
        return pem.to_pem("CERTIFICATE", old.sign_certificate(template))

    def _crl_point(self, root: Signer) -> list[bytes]:
        name = crl_name(root.certificate.subject, root.key_id)
        return [crl_point(f"{self.crl_url}/{name}.crl")] if self.crl_url else []
