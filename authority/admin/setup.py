"""Making a CA."""

import contextlib
import json
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from hsm.userfiles import durable

from .. import settings as settings_file
from ..context import Clock
from ..errors import UsageError
from ..pki import https_signers
from ..pki.issuers import ROOTS
from ..storage.database import Database
from . import root_keys
from .key_making import HTTPS_ROOT, ISSUER_LIFETIME, KeyMaker
from .root_keys import RootKeys
from .subordinate import first_request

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
    subordinate: bool = False,
    subject: str | None = None,
) -> None:
    """Make a CA in a new or empty folder. `key` holds its issuing key; `settings` goes in authority.toml.

    A `subordinate` CA gets no root. It writes issuer.csr, with `subject` if given, for another CA to sign.
    """
    if subject is not None and not subordinate:
        raise UsageError("only a request has a subject of your choice.\nAdd --subordinate, or use --name")
    folder = Path(folder)
    names = [host.value for host in settings_file.parse_hosts([hosts] if isinstance(hosts, str) else hosts)]
    if not 0 < len(name.encode(errors="replace")) <= MAX_NAME_BYTES or not name.isprintable():
        raise UsageError(f"the CA's name must be printable, and 1 to {MAX_NAME_BYTES} bytes long")
    with filling(folder):
        text = f"# The names in the CA's own HTTPS certificate.\nhosts = {json.dumps(names)}\n\n{settings}"
        durable.write(folder / settings_file.FILE, text.encode())
        durable.write(folder / settings_file.VERSION_FILE, b"2\n", 0o644)
        chosen, now = settings_file.read(folder), int(min(clock(), time.time()))
        with contextlib.closing(Database(chosen.database)) as database:
            if subordinate:
                first_request(folder, name, subject, key_type, key)
            else:
                _make_roots(folder, KeyMaker(name, now, chosen.crl_url), key_type, key)
            _make_attestation_ca(folder, KeyMaker(name, now))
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


def _make_roots(folder: Path, maker: KeyMaker, key_type: str, where: str | None) -> None:
    keys = RootKeys(folder / root_keys.FOLDER, folder)
    root = maker.make(keys.folder, "root", key_type)
    keys.signers[root.certificate] = root
    maker.make(
        folder / "issuers" / "1", "issuer 1", key_type, root, lifetime=ISSUER_LIFETIME, where=where
    ).close()
    tls_root = root if root.certificate.has_tls_key else keys.add(maker, HTTPS_ROOT, "p256")
    maker.make(folder / https_signers.FOLDER, "HTTPS", parent=tls_root)
    keys.sign_crls(maker.now)
    durable.write(folder / ROOTS, b"".join(each.pem for each in keys.signers), 0o644)


def _make_attestation_ca(folder: Path, maker: KeyMaker) -> None:
    """It has a root of its own, so that no ordinary certificate can pass for an attestation."""
    durable.make_folder(folder / root_keys.FOLDER)
    root = maker.make(folder / root_keys.FOLDER / "attestation", "attestation root")
    durable.make_folder(folder / "attestation", 0o755)
    durable.make_folder(folder / "attestation" / "manufacturers", 0o755)
    durable.write(folder / "attestation" / "root.pem", root.pem, 0o644)
    maker.make(folder / "attestation" / "issuer", "attestation", parent=root)
