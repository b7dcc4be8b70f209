"""Whether a factory certificate earns a name.

The first factory key that is issued a name keeps it until the operator releases it.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlalchemy import Connection, select

from hsm.errors import BadInput

from ...errors import Unavailable
from ...pki import publickeys
from ...pki.identifiers import Identifier
from ...pki.publickeys import PublicKey
from ...settings import FactorySection
from ...storage import audit, certificate_records, factory_records
from ...storage.schema import blocks, owners
from ..certificates import PACKED
from ..errors import Refusal
from ..statements import Statement
from . import paths
from .parsing import OutsideCertificate
from .paths import Chain
from .roots import FactoryRoot

MAX_CHAIN = 6
EVIDENCE = "factory:"  # and the key's fingerprint, where a validation names an attestation certificate


@dataclass(frozen=True)
class Device:
    """A device that has proved its factory key. `names` are all that its certificate gives it."""

    key: PublicKey
    root: str
    path: Chain
    names: Sequence[Identifier]


@dataclass
class _Attester:
    key: PublicKey
    format: str = PACKED


class Factories:
    def __init__(self, sections: Sequence[FactorySection], folder: Path) -> None:
        self.roots = [FactoryRoot(section, folder) for section in sections]

    def start_serving(self) -> None:
        for root in self.roots:
            root.start_serving()

    def close(self) -> None:
        for root in self.roots:
            root.key_list.close()

    def covering(self, identifier: Identifier, own_hosts: Sequence[Identifier]) -> list[FactoryRoot]:
        """Whoever held the CA's own name could pose as the CA, so no outside root gives that."""
        return [root for root in self.roots if root.covers(identifier) and identifier not in own_hosts]


def verify(
    roots: Sequence[FactoryRoot],
    statement: Statement,
    key_authorization: bytes,
    identifier: Identifier,
    spki: bytes | None,
) -> Device:
    """`roots` are those that cover the identifier. `spki` is the order's key, if it is known yet."""
    x5c, key = _chain_of(statement)
    statement.verify(_Attester(key), key_authorization, spki)
    try:
        # Every root is asked, so that the CRLs of one are not escaped through another that has none.
        found = [(root, path) for root in roots if (path := root.path(x5c))]
        if not found:
            raise Refusal(f"the certificate in x5c is from no root that may vouch for {identifier}")
        refusals = []
        for root, path in found:
            try:
                names = root.identifiers(path)
                if identifier in names:
                    return Device(key, root.section.name, path, names)
                raise Refusal(f"the factory certificate is another device's: it does not give {identifier}")
            except Refusal as refusal:
                refusals.append(refusal)
        raise refusals[0]
    except BadInput as error:
        audit.emit("attestation_file_unusable", logging.ERROR, error=str(error))
        raise Unavailable("the CA cannot read its files for this factory root; its log says why") from None


def check_claim(
    connection: Connection, device: Device, account: str, identifier: Identifier, now: int
) -> None:
    """Raises a problem if the operator has shut this device out, or the name is somebody else's."""
    _check_not_blocked(connection, device)
    holder = factory_records.key_of(connection, identifier)
    if holder == device.key.fingerprint:
        return  # whatever the dates say: a device must not stop renewing when its old certificate ends
    paths.check_dates(device.path, now)
    owner = connection.scalar(select(owners.c.account).filter_by(identifier=str(identifier)))
    if holder is not None:
        raise Refusal(f"{identifier} belongs to another factory key until the operator releases it")
    if owner not in (None, account) or certificate_records.held_by_another(
        connection, str(identifier), account, now
    ):
        raise Refusal(f"{identifier} belongs to another account until the operator releases it")
    assigner = identifier.value.partition("/")[2]
    for other in factory_records.look_alikes(connection, identifier):
        if other.value.partition("/")[2] == assigner:
            raise Refusal(f"a verifier could take {identifier} for another device, {other}")


def attester_of(statement: Statement) -> str:
    return EVIDENCE + _chain_of(statement)[1].fingerprint


def still_stands(connection: Connection, identifier: Identifier, evidence: str) -> bool:
    """Whether a challenge that was passed earlier still speaks for this name."""
    key = evidence.removeprefix(EVIDENCE)
    is_blocked = _first_blocked(connection, [certificate_records.BLOCKED_KEY + key]) is not None
    return factory_records.key_of(connection, identifier) == key and not is_blocked


def _check_not_blocked(connection: Connection, device: Device) -> None:
    """A block on one of a device's names holds for its others."""
    key = device.key.fingerprint
    names = [*map(str, device.names), *factory_records.names_of(connection, key)]
    if blocked := _first_blocked(connection, [certificate_records.BLOCKED_KEY + key, *names]):
        raise Refusal(f"the operator has blocked this device, as {blocked}")


def _first_blocked(connection: Connection, subjects: Sequence[str]) -> str | None:
    subject: str | None = connection.scalar(select(blocks.c.subject).where(blocks.c.subject.in_(subjects)))
    return subject


def _chain_of(statement: Statement) -> tuple[Chain, PublicKey]:
    statement.certificate()
    encoded = statement.members["x5c"]
    if len(encoded) > MAX_CHAIN or not all(isinstance(each, bytes) for each in encoded):
        raise Refusal(f"x5c is not a list of at most {MAX_CHAIN} certificates")
    try:
        x5c = list(map(OutsideCertificate, encoded))
    except ValueError as error:
        raise Refusal(f"a certificate in x5c cannot be read: {error}") from None
    try:
        return x5c, publickeys.parse(x5c[0].spki)
    except ValueError as error:
        raise Refusal(f"the factory key cannot be used: {error}") from None
