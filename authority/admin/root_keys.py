"""The folder of root keys, which is kept offline, and the CRLs that they sign in advance."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from cryptography import x509

from hsm.userfiles import durable

from ..context import Authority
from ..errors import UsageError
from ..pki import ca_certificates, root_crls
from ..pki.ca_certificates import CaCertificate
from ..pki.root_crls import RootCrl, RootCrls, crl_name
from ..pki.signing import Signer
from .key_making import BACKDATE, KeyMaker, draft_in, put_in_place

FOLDER = "root-key"

_LAST_ISSUER = "last-issuer"


class RootKeys:
    """The first root lies in the folder itself, and each later one in a folder inside it.

    It also remembers what a restored backup would forget: the last issuer's number, and the roots' CRLs.
    """

    def __init__(self, folder: Path, ca_folder: Path) -> None:
        self.folder = folder
        self.signers: dict[CaCertificate, Signer] = {}
        self._ca_folder = ca_folder

    @classmethod
    @contextlib.contextmanager
    def open(cls, ca: Authority, folder: Path | None) -> Iterator["RootKeys"]:
        """With the keys of the roots that are in root.pem."""
        keys = cls(folder or ca.folder / FOLDER, ca.folder)
        places = [each for each in (keys.folder, *keys.folder.glob("root-*")) if (each / "cert.pem").exists()]
        if not places:
            raise UsageError(f"the root key is not in {keys.folder}.\nName its folder with --root-key")
        by_root = {ca_certificates.read(place / "cert.pem")[0]: place for place in places}
        with contextlib.ExitStack() as stack:
            for root in ca.issuers.roots():
                if root in by_root:
                    keys.signers[root] = stack.enter_context(contextlib.closing(Signer.open(by_root[root])))
            if not keys.signers:
                raise UsageError(f"{keys.folder} holds the root of another CA")
            yield keys

    def signer_of(self, root: CaCertificate | None) -> Signer:
        if root not in self.signers:
            raise UsageError(
                f"{self.folder} lacks the key of {root or 'the root of that issuer'}.\n"
                "Name the latest copy of the root keys with --root-key"
            )
        return self.signers[root]

    def add(self, maker: KeyMaker, role: str, key_type: str, start: int | None = None) -> Signer:
        draft = draft_in(self.folder)
        root = maker.make(draft, role, key_type, start=start)
        put_in_place(draft, self.folder / f"root-{root.key_id[:3].hex()}")
        self.signers[root.certificate] = root
        return root

    def sign_crls(self, now: int, revoking: Iterable[CaCertificate] = (), reason: int = 0) -> list[RootCrl]:
        """Each lasts as long as its root: a server refuses every device on the day that the list ends."""
        earlier = RootCrls([*root_crls.files(self._ca_folder), *root_crls.files(self.folder)]).by_name
        revoking, signed = list(revoking), []
        for root, signer in self.signers.items():
            last = earlier.get(crl_name(root.subject, root.key_id))
            entries = {
                each.parsed.serial_number: (now, reason) for each in revoking if each.is_signed_by(root)
            } | {entry.serial_number: _time_and_reason(entry) for entry in (last.parsed if last else ())}
            number = max(last.number + 1 if last else 0, now)
            listed = [(serial, *entry) for serial, entry in entries.items()]
            # Of two lists, OpenSSL takes the one that starts later.
            start = max(now - BACKDATE, int(last.parsed.last_update_utc.timestamp()) + 1 if last else 0)
            signed.append(
                RootCrl(signer.sign_crl(number, min(start, now, root.not_after), root.not_after, listed))
            )
            with contextlib.suppress(OSError):  # the offline copy may be read-only
                signed[-1].store(self.folder)
            signed[-1].store(self._ca_folder)
        return signed

    def last_issuer(self) -> int:
        try:
            return int((self.folder / _LAST_ISSUER).read_text())
        except (OSError, ValueError):
            return 0

    def note_issuer(self, number: int) -> None:
        with contextlib.suppress(OSError):
            durable.write(self.folder / _LAST_ISSUER, f"{number}\n".encode())


def _time_and_reason(entry: x509.RevokedCertificate) -> tuple[int, int]:
    reasons = [
        each.value.public_bytes()[-1] for each in entry.extensions if isinstance(each.value, x509.CRLReason)
    ]
    return int(entry.revocation_date_utc.timestamp()), reasons[0] if reasons else 0
