"""The attestation CA: who gets an attestation certificate, and whether a statement stands."""

import contextlib
import functools
import logging
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, bindparam, select

from hsm.errors import BadInput

from ..errors import Unavailable
from ..pki import publickeys
from ..pki.identifiers import DEVICE_TYPES, Identifier
from ..pki.publickeys import PublicKey
from ..pki.serials import folded_serial
from ..settings import ATTESTATION_FOLDER, AttestationFiles
from ..storage.database import Database
from ..storage.schema import attestations, facts
from ..storage.statements import Prepared, fact, insert_new
from . import certificates
from .activation import Candidate
from .certificates import TPM, Issuer, naming
from .errors import Refusal
from .factory import service as factory
from .inventory import MAX_IDENTIFIERS
from .inventory_reloading import ReloadingInventory
from .manufacturers import Manufacturers, certificate_files
from .reloading import ReloadingFile
from .statements import Statement

MAX_CERTIFICATES_A_DAY = 20  # for one TPM

_SECRET = "attestation_secret"
_DAY = 86400
_NAMED = Prepared(
    select(attestations.c.serial).where(attestations.c.identifier == bindparam("name")).limit(1)
)
_FOLDED = Prepared(
    select(attestations.c.serial).where(attestations.c.folded_serial == bindparam("serial")).limit(1)
)


class Attestation:
    def __init__(
        self, folder: Path, settings: AttestationFiles, database: Database, clock: Callable[[], float]
    ) -> None:
        self.database = database
        self.inventory = ReloadingInventory(lambda: settings.present(settings.inventory), folder)
        self.manufacturers = ReloadingFile(
            lambda: certificate_files(settings.present(settings.manufacturers)),
            lambda files: Manufacturers(files, logging.getLogger("pkenroll.authority").warning),
        )
        self.factories = factory.Factories(settings.factory, folder)
        self._issuer = Issuer(folder / ATTESTATION_FOLDER / "issuer")
        self._clock = clock

    def now(self) -> int:
        return int(self._clock())

    def check_files(self) -> None:
        """Raises BadInput, with the place, for a mistake in the inventory. Logs a bad manufacturer's file."""
        self.inventory.start_serving()
        self.manufacturers.get()
        self.factories.start_serving()

    def knows(self, connection: Connection, identifier: Identifier) -> bool:
        """Whether only attestation may authorize this. While the inventory cannot be read, it might."""
        if not identifier.is_device:
            return False
        try:
            return bool(_NAMED.first(connection, name=str(identifier))) or identifier in self.inventory.get()
        except BadInput:
            return True

    def look_alike(self, connection: Connection, identifier: Identifier) -> bool:
        """Whether a verifier could take this for an identifier that needs attestation, or it is one."""
        if not identifier.is_device:
            return False
        if _FOLDED.first(connection, serial=folded_serial(identifier)):
            return True
        try:
            return self.inventory.get().has_look_alike(identifier)
        except BadInput:
            return True

    def check_not_being_listed(self, identifier: Identifier) -> None:
        """Ask this before `knows`: an edit that is indexed between the two is then seen by one of them."""
        with contextlib.suppress(BadInput):
            if (
                identifier.is_device
                and identifier not in self.inventory.get()
                and self.inventory.may_be_adding(identifier)
            ):
                raise Unavailable(
                    f"the inventory is being indexed after an edit, and may now list {identifier}"
                )

    def verify(
        self,
        connection: Connection,
        att_obj: bytes,
        key_authorization: bytes,
        identifier: Identifier,
        spki: bytes | None,
    ) -> bool:
        """Raises a problem unless the statement is fresh, is this device's, and vouches for `spki`.

        Returns whether the TPM itself certified that key. A CSR's key is not known at the challenge: pass
        None then, and call again with the key.
        """
        statement = Statement.parse(att_obj)
        attester = self._issuer.recognise(statement.certificate())
        in_tpm = statement.verify(attester, key_authorization, spki)
        attester.check(connection, self.now(), identifier)
        return in_tpm

    def is_from_outside(self, statement: Statement) -> bool:
        """Whether a factory root is all that could vouch for this statement."""
        if not self.factories.roots:
            return False
        certificate = statement.certificate()
        try:
            self._issuer.recognise(certificate)
        except Refusal:
            return True
        return False

    def attester_of(self, att_obj: bytes) -> str:
        """The serial number of the attestation certificate in a verified statement, or its factory key."""
        statement = Statement.parse(att_obj)
        if self.is_from_outside(statement):
            return factory.attester_of(statement)
        return certificates.Issued(statement.certificate()).serial

    def is_revoked(self, connection: Connection, identifier: Identifier, serial: str) -> bool:
        if serial.startswith(factory.EVIDENCE):
            return self.knows(connection, identifier) or not factory.still_stands(
                connection, identifier, serial
            )
        return certificates.is_revoked(connection, identifier, serial)

    def lock(self, connection: Connection) -> bytes:
        """Take turns with other replicas, and with issuance. Returns the secret that replicas share."""
        self.database.lock_policy(connection, to_change=True)
        insert_new(connection, facts, name=_SECRET, value=secrets.token_hex(32))
        return bytes.fromhex(fact(connection, _SECRET, lock=True) or "")

    @functools.cached_property
    def shared_secret(self) -> bytes:
        with self.database.writing() as connection:
            return self.lock(connection)

    def candidate(self, request: dict[str, Any]) -> Candidate:
        inventory = self.inventory.get()
        is_behind = self.inventory.is_behind()
        try:
            return Candidate.check(request, self.manufacturers.get(), inventory)
        except Refusal:
            if is_behind:
                raise Unavailable("the inventory is being indexed after an edit") from None
            raise

    def certify_tpm(self, connection: Connection, tpm: Candidate, replace: bool = False) -> list[bytes]:
        """The chain for a TPM that has activated its credential, or that alone will be able to read it."""
        self.lock(connection)
        key, endorsement = tpm.attestation_key.key, tpm.endorsement_key.fingerprint
        rows = certificates.find(connection, naming(tpm.identifiers))
        own = [row for row in rows if row.format == TPM and row.endorsement_key in (endorsement, None)]
        # A revoked TPM could otherwise come straight back with a new attestation key.
        standing = {row.identifier for row in own if row.revoked is None}
        if not replace and any(row.identifier not in standing for row in own):
            raise Refusal(
                "this TPM's attestation certificates are revoked; only the operator can certify it again"
            )
        if sum(abs(self.now() - row.issued) < _DAY for row in own) >= MAX_CERTIFICATES_A_DAY:
            raise Refusal(f"this TPM has had {MAX_CERTIFICATES_A_DAY} certificates in a day", "rateLimited")
        # The inventory has moved the identifier to this TPM, so whoever had it before loses it.
        others = attestations.c.endorsement_key.is_distinct_from(endorsement)
        certificates.revoke(connection, self.now(), naming(tpm.identifiers) & others)
        return self._chain(connection, key, tpm.identifiers, tpm)

    def certify_key(
        self, connection: Connection, spki: bytes, identifiers: Sequence[Identifier], replace: bool = False
    ) -> list[bytes]:
        """The chain for a board's or token's key. The caller has the operator's authority."""
        identifiers = sorted(set(identifiers))
        if not 1 <= len(identifiers) <= MAX_IDENTIFIERS or not all(each.is_device for each in identifiers):
            raise Refusal(
                f"give 1 to {MAX_IDENTIFIERS} identifiers of {' or '.join(DEVICE_TYPES)}", "malformed"
            )
        key = _p256(spki)
        self.lock(connection)
        for identifier in identifiers:
            self.check_not_being_listed(identifier)
            if identifier in self.inventory.get():
                raise Refusal(f"{identifier} is in the inventory, so only its TPM can attest it")
        others = attestations.c.attestation_key != key.fingerprint
        earlier = certificates.find(connection, naming(identifiers), others)
        if earlier and not replace and not self._current(connection, key, identifiers):
            raise Refusal(
                f"{earlier[0].identifier} was certified for another key. "
                "If this device takes its place, use --replace, which revokes that certificate"
            )
        certificates.revoke(connection, self.now(), naming(identifiers) & others)
        return self._chain(connection, key, identifiers)

    def _current(
        self, connection: Connection, key: PublicKey, identifiers: Sequence[Identifier]
    ) -> bytes | None:
        """The certificate that this key already has for exactly these identifiers."""
        rows = certificates.find(connection, attestations.c.attestation_key == key.fingerprint)
        if any(row.revoked is not None for row in rows):
            raise Refusal(
                "this attestation key was revoked, so the device must make a new one; "
                "on Linux, first remove the attestation folder from its state directory"
            )
        for row in rows:
            if {each.identifier for each in rows if each.serial == row.serial} == set(map(str, identifiers)):
                return bytes(row.certificate)
        return None

    def _chain(
        self,
        connection: Connection,
        key: PublicKey,
        identifiers: Sequence[Identifier],
        tpm: Candidate | None = None,
    ) -> list[bytes]:
        """A request that is repeated, because its reply was lost, gets the same certificate."""
        about = (tpm.endorsement_key.fingerprint, tpm.description) if tpm else None
        leaf = self._current(connection, key, identifiers)
        leaf = leaf or self._issuer.issue(connection, self.now(), key, identifiers, about)
        return [leaf, self._issuer.certificate]


def _p256(spki: bytes) -> PublicKey:
    try:
        key = publickeys.parse(spki)
    except ValueError as error:
        raise Refusal(f"the attestation key is wrong: {error}", "badPublicKey") from None
    if key.kind.name != "p256":
        raise Refusal(f"the attestation key is {key.kind.name}, not p256", "badPublicKey")
    return key
