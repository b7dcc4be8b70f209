"""What the CA's own roots do after `init`: certify the next issuer, hand over to a new root, and revoke."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path

from cryptography import x509

from hsm.algorithms import algorithm
from hsm.userfiles import pem

from ..context import Authority
from ..errors import UsageError
from ..pki import https_signers, publickeys
from ..pki.ca_certificates import CaCertificate
from ..pki.chains import MAX_DEVICE_CHAIN, Chain
from ..pki.issuers import ROOTS, numbered
from ..pki.root_crls import RootCrl
from ..pki.signing import Signer, signing_algorithm
from ..storage import audit
from . import new_issuer
from .key_making import HTTPS_ROOT, ISSUER_LIFETIME, KeyMaker, draft_in, put_in_place
from .notices import OTHER_HTTPS
from .root_keys import RootKeys

CA_COMPROMISE = 2  # RFC 5280 section 5.3.1
MAX_BOARD_REPLY = 32768  # bytes, in which a standalone board must get its chain

Confirm = Callable[[str], None]


def rotate(ca: Authority, root_key: Path | None, key_type: str | None, where: str | None) -> int:
    """Add an issuing key, by default of the type of the root, and return its number."""
    with new_issuer.changing_keys(ca), RootKeys.open(ca, root_key) as keys:
        new_issuer.finish(ca)
        root, crosses = _present_root(ca, keys)
        new_issuer.check_place(ca, where)
        draft, number = _draft_issuer(ca, keys, root, key_type or root.key_type, where, _pem(crosses))
        new_issuer.activate(ca, draft, number)
        return number


def new_root(
    ca: Authority, root_key: Path | None, key_type: str | None, where: str | None, confirm: Confirm
) -> int:
    """Add a root that the present one cross-signs, and an issuer under it. Returns the issuer's number."""
    with new_issuer.changing_keys(ca), RootKeys.open(ca, root_key) as keys:
        new_issuer.finish(ca)
        old, crosses = _present_root(ca, keys)
        key_type = signing_algorithm(key_type or old.key_type).name
        if len(crosses) + 3 > MAX_DEVICE_CHAIN:
            raise UsageError(
                f"a device's chain would have {len(crosses) + 3} certificates, and devices take "
                f"{MAX_DEVICE_CHAIN}.\nRetire the oldest root first: pkenroll ca retire-root"
            )
        if harms := _harms(old, crosses, key_type):
            confirm("\n".join(harms))
        new_issuer.check_place(ca, where)
        old_tls, tls_crosses = _tls_root(ca, keys)
        # They start when the old root did, so a device whose clock stood still can connect.
        maker, start = _maker(ca, old), old.not_before
        root = keys.add(maker, "root", key_type, start)
        tls_root = root if root.certificate.has_tls_key else keys.add(maker, HTTPS_ROOT, "p256", start)
        above = maker.cross_certificate(root, old) + _pem(crosses)
        draft, number = _draft_issuer(ca, keys, root, key_type, where, above)
        tls_above = maker.cross_certificate(tls_root, old_tls) + _pem(tls_crosses) if old_tls else b""
        _add_https_signer(ca, tls_root, above if (tls_root, old_tls) == (root, old) else tls_above)
        new_issuer.activate(ca, draft, number, b"".join(dict.fromkeys((root.pem, tls_root.pem))))
        return number


def _harms(old: Signer, crosses: list[CaCertificate], key_type: str) -> list[str]:
    harms, family = [], algorithm(key_type).family
    if old.certificate.has_tls_key and family not in ("ec", "rsa"):
        who = "A board's TLS" if family == "ed25519" else "TLS on boards and on most servers"
        harms.append(
            f"{who} cannot verify {key_type}. A device's mutual TLS ends at its next renewal.\n"
            "Devices go on renewing, because the CA's HTTPS keeps a classical chain."
        )
    if family == "ml-dsa":
        kind = publickeys.TYPES[key_type]
        signatures = 2 * kind.output_size + len(old.certificate.parsed.signature)
        keys = publickeys.TYPES["ml-kem-1024"].key_size + 2 * kind.key_size
        size = signatures + keys + 3 * 500 + sum(len(each.der) for each in crosses)
        if size * 65 // 48 > MAX_BOARD_REPLY:
            harms.append(
                f"A chain would pass the {MAX_BOARD_REPLY} bytes that a standalone board downloads, "
                "so such boards could not renew.\nRetiring the oldest root first makes it shorter."
            )
    return harms


def _pem(certificates: list[CaCertificate]) -> bytes:
    return b"".join(each.pem for each in certificates)


def _maker(ca: Authority, root: Signer) -> KeyMaker:
    name = str(root.subject.get_attributes_for_oid(x509.NameOID.ORGANIZATION_NAME)[0].value)
    return KeyMaker(name, ca.now(), ca.settings.crl_url)


def _now(ca: Authority) -> int:
    """A root's CRL that starts in the future would shut every device out."""
    return min(ca.now(), int(time.time()))


def _present_root(ca: Authority, keys: RootKeys) -> tuple[Signer, list[CaCertificate]]:
    """With the cross-certificates that lead from it to older roots."""
    if numbers := ca.issuers.numbers():
        chain = ca.issuers.chain(numbers[-1])
        root, crosses = keys.signer_of(chain.root), chain.sent(ca.now())[1:]
    else:
        root, crosses = next(iter(keys.signers.values())), []
    if not root.not_before <= ca.now() < root.not_after:
        raise UsageError(
            "the root is not valid at this time.\nSet the clock, or make a new CA if it has expired"
        )
    return root, crosses


def _tls_root(ca: Authority, keys: RootKeys) -> tuple[Signer | None, list[CaCertificate]]:
    """Likewise for HTTPS. Release 0.1.0 did not keep the key of a root that it made for HTTPS alone."""
    for candidate in reversed(https_signers.dedicated(ca.issuers)):
        chain = candidate.chain
        if chain.root in keys.signers and len(chain.path) == 1:
            return keys.signers[chain.root], chain.sent(ca.now())[1:]
    return None, []


def _draft_issuer(
    ca: Authority, keys: RootKeys, root: Signer, key_type: str, where: str | None, above: bytes
) -> tuple[Path, int]:
    number, draft = new_issuer.next_number(ca, keys.last_issuer()), draft_in(ca.issuers.folder)
    try:
        issuer = _maker(ca, root).make(
            draft, f"issuer {number}", key_type, root, lifetime=ISSUER_LIFETIME, where=where, above=above
        )
        issuer.close()
        new_issuer.check_key_is_new(ca, issuer.spki)
    except Exception:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    keys.sign_crls(_now(ca))
    keys.note_issuer(number)
    return draft, number


def _add_https_signer(ca: Authority, root: Signer, above: bytes) -> Chain:
    folder = ca.folder / https_signers.FOLDER
    draft, final = draft_in(folder), folder / str(max(numbered(folder), default=1) + 1)
    _maker(ca, root).make(draft, "HTTPS", parent=root, start=root.not_before, above=above).close()
    put_in_place(draft, final)
    return ca.issuers.chain_in(final)


def sign_crls(ca: Authority, root_key: Path | None) -> list[RootCrl]:
    with new_issuer.changing_keys(ca), RootKeys.open(ca, root_key) as keys:
        return keys.sign_crls(_now(ca))


def revoke_issuer(ca: Authority, number: int, root_key: Path | None, reason: int = CA_COMPROMISE) -> None:
    """The HTTPS signing keys lay beside it and can certify as much, so they are replaced and revoked too."""
    if number not in ca.issuers.numbers():
        raise UsageError(f"this CA has no issuer {number}.\nThe number ends a certificate's CRL address")
    if https_signers.is_imported(ca.issuers, number):
        raise UsageError(
            f"another CA signed issuer {number}, so that CA revokes it.\n"
            f"Then pass on its CRL: pkenroll ca import --dir {ca.folder} CRL_FILE"
        )
    if number == ca.issuers.newest():
        raise UsageError(
            f"issuer {number} is the one that issues.\nAdd the next one first: pkenroll ca rotate"
        )
    with new_issuer.changing_keys(ca), RootKeys.open(ca, root_key) as keys:
        new_issuer.finish(ca)
        chain, now = ca.issuers.chain(number), ca.now()
        keys.signer_of(chain.root)
        revoking = [chain.certificate]
        older, (tls_root, crosses) = https_signers.dedicated(ca.issuers), _tls_root(ca, keys)
        if tls_root:
            reached = _add_https_signer(ca, tls_root, _pem(crosses)).roots(now)
            revoking += [each.chain.certificate for each in older if each.chain.roots(now) <= reached]
        keys.sign_crls(_now(ca), revoking, reason)
    with ca.database.writing() as connection:
        audit.record(connection, now, "issuer_revoked", issuer=number, reason=reason)


def retire(ca: Authority, confirm: Confirm) -> list[CaCertificate]:
    """Take the oldest root out of root.pem, and its cross-certificate out of chains. Needs no key."""
    with new_issuer.changing_keys(ca):
        new_issuer.finish(ca)
        roots, newest = ca.issuers.roots(), ca.issuers.chain(ca.issuers.newest())
        ours = {each for number in ca.issuers.numbers() for each in ca.issuers.chain(number).all}
        oldest = next((root for root in roots if root in ours), None)
        if oldest is None or not newest.roots(ca.now()) - {oldest}:
            raise UsageError(
                "the issuer leads to no newer root, so none can be retired.\n"
                "Make one first: pkenroll ca rotate --new-root"
            )
        following = roots[roots.index(oldest) + 1 :][:1]
        leaving = [
            oldest,
            *(each for each in following if not oldest.has_tls_key and HTTPS_ROOT in str(each)),
        ]
        _check_https_survives(ca, set(leaving))
        confirm(
            f"This retires {' and '.join(map(str, leaving))}.\n"
            "A device that trusts no newer root can then never reach the CA again.\n"
            "A server that trusts no newer root refuses each device from its next renewal."
        )
        gone = {root.der for root in leaving}
        new_issuer.write_roots(ca, [e for e in pem.read_certificates(ca.folder / ROOTS) if e not in gone])
    with ca.database.writing() as connection:
        audit.record(connection, ca.now(), "root_retired", roots=list(map(str, leaving)))
    return leaving


def _check_https_survives(ca: Authority, leaving: set[CaCertificate]) -> None:
    endpoint, now = ca.settings.endpoint, ca.now()
    signers = https_signers.ranked(ca.issuers, ca.settings.hosts, now, 0)
    if endpoint.signs_its_own and not any(each.chain.roots(now) - leaving for each in signers):
        raise UsageError(f"the CA's HTTPS certificate would lead to no root in root.pem.\n{OTHER_HTTPS}")
