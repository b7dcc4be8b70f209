"""Who may have which name. It is no unless something here says yes; a proof of possession never does."""

from collections.abc import Sequence

from sqlalchemy import Connection, bindparam, select

from hsm.errors import BadInput

from .attestation.errors import Refusal
from .attestation.factory import service as factory
from .attestation.statements import Statement
from .context import Authority
from .errors import Problem
from .pki import https_signers
from .pki.identifiers import Identifier, matches
from .pki.publickeys import PublicKey
from .storage import factory_records
from .storage.certificate_records import BLOCKED_KEY, held_by_another, key_block_for
from .storage.schema import attestations, blocks, factory_keys, owners
from .storage.statements import Prepared, insert_new
from .wire import unb64

INVITATION = "invitation"
ATTESTATION = "device-attest-01"
EMAIL_REPLY = "email-reply-00"

_BLOCKED = select(blocks.c.time).where(blocks.c.subject == bindparam("name"))
_OWNED = select(owners.c.account).where(owners.c.identifier == bindparam("name"))
_OWNER = Prepared(_OWNED)
_IS_OF_KEY = (blocks.c.subject == bindparam("for_all")) | (blocks.c.subject == bindparam("own"))
_KEY_BLOCK = Prepared(select(blocks.c.time).where(_IS_OF_KEY).limit(1))
_EARNED = select(factory_keys.c.key).where(factory_keys.c.identifier == bindparam("name"))
_LIKE_EARNED = select(factory_keys.c.key).where(factory_keys.c.folded_serial == bindparam("serial"))
_FACTORY_KEY = Prepared(_EARNED)
_STANDING = Prepared(
    select(
        _BLOCKED.scalar_subquery().label("blocked"),
        _OWNED.scalar_subquery().label("owner"),
        _EARNED.scalar_subquery().label("earned"),
        _LIKE_EARNED.limit(1).scalar_subquery().label("like_earned"),
    )
)
_ANY_ATTESTATION = select(attestations.c.serial).limit(1)


def allowed_methods(
    ca: Authority, connection: Connection, account: str, patterns: Sequence[str], identifier: Identifier
) -> list[str]:
    """What would authorize this account for this identifier: its invitation, or one of some challenges."""
    serial = factory_records.folded(identifier)
    blocked, owner, earned, like_earned = _STANDING.first(connection, name=str(identifier), serial=serial)
    if blocked is not None:
        raise rejected(identifier, "the operator has blocked it")
    if identifier.type == "email" and not challenges_for(ca, identifier):
        raise rejected(identifier, "this CA does not certify addresses in that domain")
    if owner != account:
        ca.attestation.check_not_being_listed(identifier)
    if identifier.type == "hardware-module" or ca.attestation.knows(connection, identifier):
        return [ATTESTATION]
    if ca.attestation.look_alike(connection, identifier):
        raise rejected(identifier, "its serial number is that of a device that needs attestation")
    if earned:
        return [ATTESTATION]
    if owner not in (None, account):
        raise _taken(identifier)
    uninvited = _why_uninvited(ca, patterns, identifier)
    if not uninvited and not owner and held_by_another(connection, str(identifier), account, ca.now()):
        uninvited = "another account holds a live certificate for it, until the operator releases it"
    if like_earned and not owner:
        uninvited = "its serial number is that of a device that needs attestation"
    if not uninvited:
        return [INVITATION]
    return _uninvited_methods(ca, connection, identifier, uninvited)


def _uninvited_methods(
    ca: Authority, connection: Connection, identifier: Identifier, uninvited: str
) -> list[str]:
    if ca.attestation.factories.covering(identifier, ca.settings.hosts):
        return [ATTESTATION, *challenges_for(ca, identifier)]
    if identifier.is_device and attests(ca, connection):
        return [ATTESTATION]
    challenges = challenges_for(ca, identifier)
    if not challenges:
        raise rejected(identifier, f"{uninvited}, and no challenge is offered for it")
    return challenges


def needs_attestation(ca: Authority, connection: Connection, identifier: Identifier) -> bool:
    """Whether neither an invitation nor another challenge can authorize this."""
    earned = _FACTORY_KEY.first(connection, name=str(identifier))
    return bool(earned) or ca.attestation.knows(connection, identifier)


def attests(ca: Authority, connection: Connection) -> bool:
    """Whether any device could pass an attestation."""
    try:
        return connection.scalar(_ANY_ATTESTATION) is not None or bool(ca.attestation.inventory.get())
    except BadInput:
        return True


def needs_invitation(ca: Authority, connection: Connection) -> bool:
    """Unless the operator says, accounts are open to all only where they could get something uninvited."""
    if ca.settings.require_invitation is not None:
        return ca.settings.require_invitation
    if ca.attestation.factories.roots or ca.settings.email:
        return False
    return not ca.settings.validation.challenges and not attests(ca, connection)


def check_attestation(
    ca: Authority,
    connection: Connection,
    account: str,
    identifier: Identifier,
    evidence: str,
    key: PublicKey | None,
) -> factory.Device | None:
    """`evidence` is the key authorization, a dot and the attObj. Without a key, all else is checked.

    Returns the device, if it showed a factory certificate.
    """
    key_authorization, _, att_obj = evidence.rpartition(".")
    spki = key.spki if key else None
    if ca.attestation.is_from_outside(statement := Statement.parse(unb64(att_obj))):
        ca.attestation.check_not_being_listed(identifier)
        if ca.attestation.look_alike(connection, identifier):
            raise Refusal(f"only this CA's own attestation certificates vouch for {identifier}")
        roots = ca.attestation.factories.covering(identifier, ca.settings.hosts)
        device = factory.verify(roots, statement, key_authorization.encode(), identifier, spki)
        if _own_keys(ca) & {each.spki for each in device.path}:
            # This CA may be below the listed root. What it has revoked or released must earn nothing.
            raise Refusal("this CA issued the certificate in x5c, so it is no factory certificate")
        factory.check_claim(connection, device, account, identifier, ca.now())
        return device
    in_tpm = ca.attestation.verify(connection, unb64(att_obj), key_authorization.encode(), identifier, spki)
    names_module = identifier.type == "hardware-module" and not ca.settings.omit_device_identifiers
    if key and names_module and not in_tpm:
        raise Problem(
            "badAttestationStatement", "a hardware-module is named only for a key that its TPM certified"
        )
    return None


def _own_keys(ca: Authority) -> set[bytes]:
    issuing = map(ca.issuers.chain, ca.issuers.numbers())
    for_https = (each.chain for each in https_signers.dedicated(ca.issuers))
    return {chain.certificate.spki for chain in (*issuing, *for_https)}


def attester_of(ca: Authority, evidence: str) -> str:
    """All that is kept of an attestation once its order has ended: its certificate's serial number."""
    return ca.attestation.attester_of(unb64(evidence.rpartition(".")[2]))


def challenges_for(ca: Authority, identifier: Identifier) -> list[str]:
    if identifier.type == "email":
        return [EMAIL_REPLY] if ca.settings.email and ca.settings.email.allows(identifier.value) else []
    return [each for each in ca.settings.validation.challenges if _can_validate(each, identifier)]


def check_key(connection: Connection, account: str, key: PublicKey, problem: str) -> None:
    digest = key.fingerprint
    if _KEY_BLOCK.first(connection, for_all=BLOCKED_KEY + digest, own=key_block_for(account, digest)):
        raise Problem(problem, "this key was reported as compromised; make a new one")


def claim(connection: Connection, account: str, invited: Sequence[Identifier]) -> None:
    """An invited name belongs to the first account that is issued it. This takes all of them or none."""
    taken = []
    for identifier in sorted(invited):  # one order on every replica, so that none deadlocks
        name = str(identifier)
        if insert_new(connection, owners, identifier=name, account=account):
            taken.append(name)
        elif _OWNER.first(connection, name=name).account != account:
            connection.execute(owners.delete().where(owners.c.identifier.in_(taken)))
            raise _taken(identifier)


def _why_uninvited(ca: Authority, patterns: Sequence[str], identifier: Identifier) -> str | None:
    if identifier.is_wildcard:
        # Its holder could pose as every other device that shares the invitation.
        return "a wildcard name needs dns-01, whatever an invitation allows"
    if not any(matches(pattern, identifier) for pattern in patterns):
        return "no invitation of this account allows it"
    if identifier in ca.settings.hosts and str(identifier) not in patterns:
        # Its holder could pose as the CA to every device.
        return "it is the CA's own host, which an invitation must allow without a *"
    return None


def _can_validate(challenge: str, identifier: Identifier) -> bool:
    if challenge == "dns-01":
        return identifier.type == "dns"
    return not identifier.is_device and not identifier.is_wildcard


def rejected(identifier: Identifier, reason: str) -> Problem:
    return Problem("rejectedIdentifier", f"{identifier} is refused: {reason}")


def _taken(identifier: Identifier) -> Problem:
    return rejected(identifier, "it belongs to another account until the operator releases it")
