"""Putting a new issuer into service. One rename does it, and what follows that can be done again."""

import contextlib
import fcntl
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from hsm.userfiles import durable, pem

from ..context import Authority
from ..errors import Unavailable, UsageError
from ..pki import ca_certificates
from ..pki.ca_certificates import CaCertificate
from ..pki.https_signers import is_imported
from ..pki.issuers import REQUEST, ROOTS, WAITING
from ..pki.signing import Signer
from ..storage import audit
from ..storage.statements import fact, set_fact
from .key_making import put_in_place

FROM_BACKUP = "from-backup"  # a backup has this file until its first rotation

_UNFINISHED = "unfinished"  # in an issuer's folder; it holds the roots that root.pem is to gain
_YEAR_2020 = 1_577_836_800


@contextlib.contextmanager
def changing_keys(ca: Authority) -> Iterator[None]:
    descriptor = os.open(ca.issuers.folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Unavailable("another command is changing this CA's keys.\nTry again when it ends") from None
        yield
    finally:
        os.close(descriptor)


def next_number(ca: Authority, also_used: int = 0) -> int:
    """Never one that was used: it is in the CRL address of every certificate."""
    with ca.database.reading() as connection:
        recorded = int(fact(connection, "last_issuer") or 0)
    number = max(*ca.issuers.numbers(), recorded, also_used) + 1
    if (ca.folder / FROM_BACKUP).exists():
        # Nothing here knows of the issuers that came after the backup, but they came at an earlier hour.
        return max(number, (ca.now() - _YEAR_2020) // 3600)
    return number


def check_place(ca: Authority, where: str | None) -> None:
    numbers = ca.issuers.numbers()
    if where is None and numbers and Signer.hardware(ca.issuers.folder / str(numbers[-1])):
        raise UsageError("the present issuing key is in hardware.\nSay where the next one goes, with --key")


def check_key_is_new(ca: Authority, spki: bytes) -> None:
    if any(ca.issuers.chain(each).certificate.spki == spki for each in ca.issuers.numbers()):
        raise UsageError("that key has issued before.\nName a new one with --key")


def activate(ca: Authority, draft: Path, number: int, new_roots: bytes = b"") -> None:
    durable.write(draft / _UNFINISHED, new_roots)
    put_in_place(draft, ca.issuers.folder / str(number))
    finish(ca)


def unfinished(ca: Authority) -> list[int]:
    return [each for each in ca.issuers.numbers() if (ca.issuers.folder / str(each) / _UNFINISHED).exists()]


def resume(ca: Authority, with_new_root: bool) -> int:
    """Finish a rotation of this kind that was killed, and return its issuer's number; or else 0."""
    for number in unfinished(ca)[-1:]:
        if bool((ca.issuers.folder / str(number) / _UNFINISHED).read_bytes()) == with_new_root:
            with changing_keys(ca):
                finish(ca)
            return number
    return 0


def finish(ca: Authority) -> None:
    """Do what follows the rename, also for a command that was killed."""
    for number in unfinished(ca):
        marker = ca.issuers.folder / str(number) / _UNFINISHED
        add_roots(
            ca, ca_certificates.parse_all([body for _, body in pem.blocks(marker.read_bytes())], marker)
        )
        if is_imported(ca.issuers, number) and not (ca.folder / WAITING).exists():
            (ca.folder / REQUEST).unlink(missing_ok=True)
        with ca.database.writing() as connection:
            if int(fact(connection, "last_issuer") or 0) < number:
                set_fact(connection, "last_issuer", str(number))
                audit.record(connection, ca.now(), "issuer_rotated", issuer=number)
        (ca.folder / FROM_BACKUP).unlink(missing_ok=True)
        marker.unlink()
        durable.sync_folder(marker.parent)


def add_roots(ca: Authority, roots: Sequence[CaCertificate]) -> None:
    file = ca.folder / ROOTS
    present = pem.read_certificates(file) if file.exists() else []
    if added := [root.der for root in roots if root.der not in present]:
        write_roots(ca, present + added)


def write_roots(ca: Authority, roots: Sequence[bytes]) -> None:
    durable.write(ca.folder / ROOTS, b"".join(pem.to_pem("CERTIFICATE", root) for root in roots), 0o644)
