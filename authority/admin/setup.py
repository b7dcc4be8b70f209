"""Making a CA, and replacing its issuing key. Only these need the root key."""

import contextlib
import json
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from cryptography import x509

from hsm.algorithms import algorithm
from hsm.userfiles import durable, pem

from .. import settings as settings_file
from ..context import Authority, Clock
from ..errors import UsageError
from ..pki.signing import Signer, Template, extension, key_usage, subject_key
from ..storage import audit
from ..storage.database import Database

ROOT_KEY = "root-key"
ROOT_LIFETIME = 50 * 365 * 86400
ISSUER_LIFETIME = 30 * 365 * 86400
BACKDATE = 86400
MAX_NAME_BYTES = 40  # with the role, it must fit a common name of 64


def create(
    folder: Path | str,
    hosts: Iterable[str],
    key_type: str = "p256",
    *,
    name: str = "pkenroll",
    key: str | None = None,
    settings: str = settings_file.TEMPLATE,
    clock: Clock = time.time,
) -> None:
    """Make a CA in a new or empty folder. `key` holds its issuing key; `settings` goes in authority.toml."""
    folder = Path(folder)
    names = [host.value for host in settings_file.parse_hosts([hosts] if isinstance(hosts, str) else hosts)]
    if not 0 < len(name.encode(errors="replace")) <= MAX_NAME_BYTES or not name.isprintable():
        raise UsageError(f"the CA's name must be printable, and 1 to {MAX_NAME_BYTES} bytes long")
    with filling(folder):
        text = f"# The names in the CA's own HTTPS certificate.\nhosts = {json.dumps(names)}\n\n{settings}"
        durable.write(folder / settings_file.FILE, text.encode())
        with contextlib.closing(Database(settings_file.read(folder).database)) as database:
            roots = _make_keys(folder, name, key_type, key, int(min(clock(), time.time())))
            durable.write(folder / "root.pem", roots, 0o644)
            database.create()


@contextlib.contextmanager
def filling(folder: Path) -> Iterator[None]:
    """Fill an empty folder, and leave it empty again on failure."""
    if folder.exists() and any(entry.name != "lost+found" for entry in folder.iterdir()):
        raise UsageError(
            f"{folder} is not empty, and nothing in it is ever overwritten.\nChoose a new folder"
        )
    durable.make_folder(folder, 0o755)
    try:
        yield
    except BaseException:
        for entry in folder.iterdir():
            if not entry.is_dir():
                entry.unlink()
            elif entry.name != "lost+found":
                shutil.rmtree(entry)
        raise


def _make_keys(folder: Path, name: str, key_type: str, where: str | None, now: int) -> bytes:
    """Returns the roots that clients trust."""
    roots = [_make(folder / ROOT_KEY, name, "root", key_type, None, now)]
    _make(folder / "issuers" / "1", name, "issuer 1", key_type, roots[0], now, ISSUER_LIFETIME, where).close()
    if algorithm(key_type).family not in ("ec", "rsa"):
        # No TLS library on a board verifies ML-DSA or Ed25519. This root signs once, and its key is dropped.
        roots.append(_make(folder / "https-root", name, "HTTPS root", "p256", None, now))
        shutil.rmtree(folder / "https-root")
    _make(folder / "https", name, "HTTPS", "p256", roots[-1], now)
    # Attestation has a root of its own, so that no ordinary certificate can pass for an attestation.
    attestation = _make(folder / ROOT_KEY / "attestation", name, "attestation root", "p256", None, now)
    durable.make_folder(folder / "attestation", 0o755)
    durable.make_folder(folder / "attestation" / "manufacturers", 0o755)
    durable.write(folder / "attestation" / "root.pem", attestation.pem, 0o644)
    _make(folder / "attestation" / "issuer", name, "attestation", "p256", attestation, now)
    return b"".join(root.pem for root in roots)


def _make(
    folder: Path,
    name: str,
    role: str,
    key_type: str,
    parent: Signer | None,
    now: int,
    lifetime: int = ROOT_LIFETIME,
    where: str | None = None,
) -> Signer:
    signer = Signer.generate(folder, key_type, where)
    # The key's id keeps the names of two CAs apart in one trust store.
    common_name = x509.NameAttribute(x509.NameOID.COMMON_NAME, f"{name} {role} {signer.key_id[:3].hex()}")
    subject = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, name), common_name])
    extensions = [
        extension(x509.BasicConstraints(True, 0 if parent else None), True),
        key_usage(["digitalSignature", "keyCertSign", "cRLSign"]),
    ]
    end = min(now + lifetime, parent.not_after) if parent else now + lifetime
    signer.certify(folder, Template(subject, signer.spki, now - BACKDATE, end, extensions), parent)
    return signer


def rotate(ca: Authority, root_key: Path | None, key_type: str | None, where: str | None) -> int:
    """Add an issuing key, by default of the type of the root, and return its number."""
    root_key = root_key or ca.folder / ROOT_KEY
    if not root_key.is_dir():
        raise UsageError(f"the root key is not in {root_key}.\nName its folder with --root-key")
    number = max(ca.issuers.numbers(), default=0) + 1
    if where is None and Signer.hardware(ca.issuers.folder / str(number - 1)):
        raise UsageError("the present issuing key is in hardware.\nSay where the next one goes, with --key")
    draft = ca.issuers.folder / ".next"
    shutil.rmtree(draft, ignore_errors=True)
    with contextlib.closing(Signer.open(root_key)) as root:
        if root.pem not in (
            pem.to_pem("CERTIFICATE", each) for each in pem.read_certificates(ca.folder / "root.pem")
        ):
            raise UsageError(f"{root_key} holds the root of another CA")
        if not root.not_before <= ca.now() < root.not_after:
            raise UsageError(
                "the root is not valid at this time.\nSet the clock, or make a new CA if it has expired"
            )
        name = str(root.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)[0].value)
        key_type = key_type or root.key_type
        issuer = _make(draft, name, f"issuer {number}", key_type, root, ca.now(), ISSUER_LIFETIME, where)
        issuer.close()
    if any(subject_key(ca.issuers.certificate(each)) == issuer.spki for each in ca.issuers.numbers()):
        shutil.rmtree(draft)
        raise UsageError("that key has issued before.\nName a new one with --key")
    draft.rename(ca.issuers.folder / str(number))
    durable.sync_folder(ca.issuers.folder)
    with ca.database.writing() as connection:
        audit.record(connection, ca.now(), "issuer_rotated", issuer=number)
    return number
