"""Issuing under another CA: the request for our key, and importing what comes back."""

import contextlib
import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509

from hsm.errors import BadInput
from hsm.userfiles import durable, pem

from ..context import Authority
from ..errors import UsageError
from ..pki import ca_certificates, der, path_building, publickeys, root_crls
from ..pki.ca_certificates import CaCertificate
from ..pki.https_signers import REQUEST_COPY, is_imported
from ..pki.issuers import REQUEST, WAITING
from ..pki.root_crls import RootCrl
from ..pki.signing import Signer
from ..storage import audit
from . import new_issuer
from .key_making import ca_extensions, common_name, draft_in, put_in_place

_LABEL = "CERTIFICATE REQUEST"
_DEFAULT_NAME = "pkenroll"

_Naming = Callable[[Signer], x509.Name]


@dataclass(frozen=True)
class Imported:
    """`issuer` is None if only CRLs were given."""

    issuer: int | None
    crls: list[RootCrl]


def first_request(folder: Path, name: str, subject: str | None, key_type: str, where: str | None) -> None:
    durable.make_folder(folder / "issuers", 0o777)
    organization = x509.Name([x509.NameAttribute(x509.NameOID.ORGANIZATION_NAME, name)])
    _write_request(folder, _naming(subject, organization), key_type, where, lambda _: None)


def next_request(ca: Authority, subject: str | None, key_type: str | None, where: str | None) -> bool:
    """Write issuer.csr for a new key. False if a request was out already, which then stays as it is."""
    with new_issuer.changing_keys(ca):
        new_issuer.finish(ca)
        if (ca.folder / WAITING).exists():
            if subject or key_type or where:
                raise UsageError(
                    f"{ca.folder / REQUEST} is still waiting to be signed.\n"
                    f"To ask for another key, first delete the folder {ca.folder / WAITING}"
                )
            _publish(ca.folder)
            return False
        new_issuer.check_place(ca, where)
        present = ca.issuers.chain(ca.issuers.newest()).certificate
        naming = _naming(subject, present.parsed.subject)
        key_type = key_type or publickeys.parse(present.spki).kind.name
        _write_request(ca.folder, naming, key_type, where, lambda key: new_issuer.check_key_is_new(ca, key))
        return True


def _naming(subject: str | None, like: x509.Name) -> _Naming:
    """The operator's subject, or else `like` with a common name for the new key."""
    if subject is not None:
        chosen = _parse_subject(subject)
        return lambda _: chosen
    oids = (x509.NameOID.COMMON_NAME, x509.NameOID.ORGANIZATION_NAME)
    names = [str(each.value) for oid in oids for each in like.get_attributes_for_oid(oid)]
    name = re.sub(r" issuer( [0-9]+)? [0-9a-f]{6}$", "", names[0]) if names else _DEFAULT_NAME
    kept = [each for each in like if each.oid != x509.NameOID.COMMON_NAME]
    return lambda signer: x509.Name([*kept, common_name(name, "issuer", signer)])


def _parse_subject(text: str) -> x509.Name:
    """As RFC 4514 or Windows writes it, or as OpenSSL's -subj does."""
    text = text.strip()
    parts = text[1:].split("/")[::-1] if text.startswith("/") else re.split(r"(?<!\\),", text)
    pairs = (part.partition("=") for part in parts)
    plain = ",".join(
        kind.strip().upper() + "=" + re.sub(r"(?<!\\),", r"\,", value.strip()) for kind, _, value in pairs
    )
    try:
        subject = x509.Name.from_rfc4514_string(plain, {"S": x509.NameOID.STATE_OR_PROVINCE_NAME})
        if all(each.value for each in subject):
            return subject
    except ValueError:
        pass
    raise UsageError(f"{text!r} is not a subject.\nWrite it like this: CN=Device CA,O=Example Ltd,C=DE")


def _write_request(
    folder: Path, naming: _Naming, key_type: str, where: str | None, check_key: Callable[[bytes], None]
) -> None:
    draft = draft_in(folder / "issuers")
    try:
        with contextlib.closing(Signer.generate(draft, key_type, where)) as signer:
            check_key(signer.spki)
            request = signer.sign_request(naming(signer), ca_extensions(0))
        durable.write(draft / REQUEST_COPY, pem.to_pem(_LABEL, request), 0o644)
    except Exception:
        shutil.rmtree(draft, ignore_errors=True)
        raise
    put_in_place(draft, folder / WAITING)
    _publish(folder)


def _publish(folder: Path) -> None:
    durable.write(folder / REQUEST, (folder / WAITING / REQUEST_COPY).read_bytes(), 0o644)


def import_files(ca: Authority, files: Sequence[Path]) -> Imported:
    """Take the issuer's certificate with its chain, CRLs of the CAs above it, or both."""
    certificates, crls = _read(files)
    with new_issuer.changing_keys(ca):
        new_issuer.finish(ca)
        known = [each for number in ca.issuers.numbers() for each in ca.issuers.chain(number).all]
        number, chain = _chain(ca, certificates, known) if certificates else (None, [])
        for crl in crls:
            _check_crl(ca, crl, [*chain[1:], *known])
            if _is_stale(ca, crl) and not chain:  # a bundle carries the CRLs of the day when it was made
                raise UsageError(
                    f"the CA has a newer CRL of {crl.issuer_name} already.\nFetch the current one"
                )
        crls = [crl for crl in crls if not _is_stale(ca, crl)]
        if any(
            crl.revokes(each) for crl in (*crls, *ca.issuers.root_crls().by_name.values()) for each in chain
        ):
            raise UsageError("a certificate of this chain is revoked.\nHave the request signed again")
        for crl in sorted(crls, key=lambda crl: crl.age_order):
            crl.store(ca.folder)
        return Imported(_install(ca, number, chain) if chain else None, crls)


def _read(files: Sequence[Path]) -> tuple[list[CaCertificate], list[RootCrl]]:
    certificates, crls = [], []
    for file in files:
        try:
            found = root_crls.read(file)
        except BadInput:
            found = []
        try:
            certificates += ca_certificates.read(file)
        except BadInput:
            if not found:
                raise
        crls += found
    if len(set(certificates)) > path_building.MAX_CERTIFICATES:
        raise UsageError(
            f"these files hold more than {path_building.MAX_CERTIFICATES} certificates.\n"
            "Give only the issuer's and those above it"
        )
    return certificates, crls


def _chain(
    ca: Authority, certificates: list[CaCertificate], known: list[CaCertificate]
) -> tuple[int | None, list[CaCertificate]]:
    """The number of the issuer that they certify again, or None for the waiting key; and what to store."""
    keys: dict[bytes, int | None] = {}
    if (ca.folder / WAITING).exists():
        request = pem.blocks((ca.folder / WAITING / REQUEST_COPY).read_bytes())[0][1]
        keys[der.members(der.members(request)[0])[2]] = None
    for number in reversed(ca.issuers.numbers()):
        if is_imported(ca.issuers, number):
            keys[ca.issuers.chain(number).certificate.spki] = number
    if not keys:
        raise UsageError(
            "this CA has asked for no certificate.\nAsk for one: pkenroll ca rotate --subordinate"
        )
    for spki, certified in keys.items():
        if ours := [each for each in certificates if each.spki == spki]:
            own = max(ours, key=lambda each: (each.not_after, each.not_before))
            return certified, path_building.build(own, [*certificates, *known], ca.issuers.roots(), ca.now())
    asked = f"in {ca.folder / REQUEST}" if None in keys.values() else "of an issuer of this CA"
    raise UsageError(
        f"none of these certificates is for the key {asked}.\nGive the one that was made from that request"
    )


def _check_crl(ca: Authority, crl: RootCrl, signers: list[CaCertificate]) -> None:
    own = {ca.issuers.chain(number).certificate for number in ca.issuers.numbers()}
    if not any(crl.is_signed_by(each) for each in signers if each not in own):
        raise UsageError(
            f"the CRL of {crl.issuer_name} is not signed by any CA above our issuers.\n"
            "Give only the CRLs of that chain"
        )


def _is_stale(ca: Authority, crl: RootCrl) -> bool:
    stored = ca.issuers.root_crls().by_name.get(crl.name)
    return stored is not None and crl.age_order < stored.age_order


def _install(ca: Authority, number: int | None, chain: list[CaCertificate]) -> int:
    if number is not None:
        before = ca.issuers.chain(number).certificate
        if (before.subject, before.key_id) != (chain[0].subject, chain[0].key_id):
            raise UsageError(
                f"this certificate gives issuer {number} another name or key identifier, which its "
                "certificates do not have.\nAsk for one with a new key: pkenroll ca rotate"
            )
    # A root that nothing leads to yet does no harm, so root.pem goes first.
    new_issuer.add_roots(ca, [each for each in chain if each.is_root])
    folder = ca.folder / WAITING if number is None else ca.issuers.folder / str(number)
    durable.write(folder / "cert.pem", b"".join(each.pem for each in chain), 0o644)
    if number is None:
        Signer.open(folder).close()  # the key is still there
        number = new_issuer.next_number(ca)
        new_issuer.activate(ca, folder, number)
    else:
        with ca.database.writing() as connection:
            audit.record(connection, ca.now(), "issuer_recertified", issuer=number)
    return number
