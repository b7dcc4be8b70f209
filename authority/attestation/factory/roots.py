"""One [factory.NAME] section: which identifiers its roots vouch for, given a device's chain."""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from cryptography.x509.oid import NameOID

from hsm.errors import BadInput
from hsm.userfiles.pem import read_certificates

from ...errors import Problem, Unavailable
from ...pki.identifiers import Identifier, from_request, matches
from ...settings import ATTESTATION_FOLDER, FACTORY_TYPES, FactorySection
from ..errors import Refusal
from ..inventory_reloading import ReloadingInventory
from ..manufacturers import certificate_files
from ..reloading import ReloadingFile
from . import crls, paths
from .parsing import OutsideCertificate
from .paths import Chain

_ATTRIBUTES = {"serial-number": NameOID.SERIAL_NUMBER, "common-name": NameOID.COMMON_NAME}


class FactoryRoot:
    """Its methods raise BadInput while one of the operator's files cannot be read."""

    def __init__(self, section: FactorySection, folder: Path) -> None:
        self.section = section
        self.certificates = ReloadingFile(lambda: certificate_files(section.roots), _read_roots)
        self.crls = ReloadingFile(lambda: crls.files_in(section.crls), crls.read)
        self._index_folder = folder / ATTESTATION_FOLDER / f"factory-index-{section.name}"
        self.key_list = ReloadingInventory(lambda: list(section.key_list), self._index_folder)

    def start_serving(self) -> None:
        if not self.certificates.get():
            raise BadInput(f"factory.{self.section.name}.roots holds no certificate")
        self.crls.get()
        if self.section.key_list:
            with suppress(OSError):  # the index then goes to a temporary folder
                self._index_folder.mkdir(exist_ok=True)
            self.key_list.start_serving()

    def covers(self, identifier: Identifier) -> bool:
        return not identifier.is_wildcard and any(matches(each, identifier) for each in self.section.allow)

    def path(self, x5c: Chain) -> Chain | None:
        """None if the chain is not from this root. Its dates are left to the caller."""
        path = paths.build(x5c, self.certificates.get())
        if path:
            paths.check_issuers(path)
            if any(crl.revokes(path) for crl in self.crls.get()):
                raise Refusal("the factory certificate, or one of its issuers, is revoked")
        return path

    def identifiers(self, path: Chain) -> list[Identifier]:
        """All that the certificate or the list gives this device, whether or not the patterns allow it."""
        found = list(self._found(path[0]))
        if self.section.template:
            kind, _, form = self.section.template.partition(":")
            names = _well_formed((kind, form.replace("{}", value)) for _, value in found)
        else:
            names = _well_formed(found)
        is_stated = not self.section.template and not self.section.key_list
        paths.check_constraints(path, list(filter(self.covers, names)) if is_stated else [])
        return names

    def _found(self, leaf: OutsideCertificate) -> Iterable[tuple[str, str]]:
        source = self.section.identifier
        try:
            if source == "alternative-name":
                return list(leaf.alternative_names())
            values = self._listed(leaf) if source == "list" else leaf.subject_values(_ATTRIBUTES[source])
        except ValueError as error:
            raise Refusal(f"the factory certificate cannot be read: {error}") from None
        if source != "list" and len(values) != 1:
            # Of two, a factory may have checked one and copied the other from a request.
            raise Refusal(f"the factory certificate's subject has {len(values)} of {source}, and needs one")
        return [(kind, value) for value in values for kind in FACTORY_TYPES]

    def _listed(self, leaf: OutsideCertificate) -> list[str]:
        key_hash = hashlib.sha256(leaf.spki).hexdigest()
        if listed := self.key_list.get().identifiers(key_hash):
            return [each.value for each in listed]
        if self.key_list.is_behind():
            raise Unavailable("the list of factory keys is being indexed after an edit")
        raise Refusal(f"the factory key {key_hash} is not in the operator's list")


def _well_formed(candidates: Iterable[tuple[str, str]]) -> list[Identifier]:
    found = []
    for kind, value in candidates:
        with suppress(Problem):
            found.append(from_request({"type": kind, "value": value}))
    return list(dict.fromkeys(found))


def _read_roots(files: list[Path]) -> list[OutsideCertificate]:
    found: list[OutsideCertificate] = []
    for file in files:
        encoded = read_certificates(file)
        try:
            found += map(OutsideCertificate, encoded)
        except ValueError as error:
            raise BadInput(f"{file} holds a certificate that cannot be read: {error}") from None
    return found
