"""What the certificates above an issuing key allow it to certify (RFC 5280 sections 4.2.1.10 to 4.2.1.12)."""

from collections.abc import Iterable, Sequence

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from .ca_certificates import CaCertificate


class Constraints:
    """Those of all `certificates` together, of which the first is the issuer's own."""

    def __init__(self, certificates: Sequence[CaCertificate]) -> None:
        self._names = [(each, found) for each in certificates if (found := each.get(x509.NameConstraints))]
        self._purposes = [
            set(listed)
            for each in certificates
            if (listed := each.get(x509.ExtendedKeyUsage))
            and ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE not in listed
        ]
        self.limit_orders = bool(self._names or self._purposes)
        self.has_critical_names = any(
            each.extensions.get_extension_for_class(x509.NameConstraints).critical for each, _ in self._names
        )
        usage = certificates[0].get(x509.KeyUsage)
        self.may_sign_crls = usage is None or usage.crl_sign
        needs_policy = any(
            (rule := each.get(x509.PolicyConstraints)) and rule.require_explicit_policy is not None
            for each in certificates
        )
        policies = certificates[0].get(x509.CertificatePolicies) if needs_policy else None
        # The extension, or none, that a leaf needs in order to verify.
        self.policies = [policies] if policies else []
        self._subject_prefix = self._deepest_subtree()

    def purposes(self, wanted: Iterable[x509.ObjectIdentifier]) -> tuple[x509.ObjectIdentifier, ...]:
        """Those that the whole chain allows. Go, Windows and OpenSSL all ask that of a purpose."""
        return tuple(each for each in wanted if all(each in allowed for allowed in self._purposes))

    def subject(self, own: x509.Name) -> x509.Name:
        """`own`, placed in the part of the directory to which subjects are confined."""
        return x509.Name([*self._subject_prefix, *own.rdns]) if self._subject_prefix else own

    def objection(self, name: x509.GeneralName) -> str | None:
        """Why a verifier would reject a certificate that has this name."""
        for certificate, constraints in self._names:
            permitted = _alike(name, constraints.permitted_subtrees)
            excluded = _alike(name, constraints.excluded_subtrees)
            where = f"the name constraints of {certificate}"
            if isinstance(name, x509.OtherName) and (permitted or excluded):
                return f"{where} cover this type of name, and verifiers cannot compare it"
            if permitted and not any(_is_within(name, subtree) for subtree in permitted):
                return f"{where} permit only {', '.join(map(_shown, permitted))}"
            for subtree in excluded:
                if _is_within(name, subtree) or _wildcard_covers(name, subtree):
                    return f"{where} exclude {_shown(subtree)}"
        return None

    def _deepest_subtree(self) -> list[x509.RelativeDistinguishedName]:
        subtrees = [
            subtree
            for _, constraints in self._names
            for subtree in constraints.permitted_subtrees or ()
            if isinstance(subtree, x509.DirectoryName)
        ]
        usable = (subtree.value.rdns for subtree in subtrees if not self.objection(subtree))
        return max(usable, key=len, default=[])


def _alike(name: x509.GeneralName, subtrees: Iterable[x509.GeneralName] | None) -> list[x509.GeneralName]:
    kind = getattr(name, "type_id", None)
    return [e for e in subtrees or () if type(e) is type(name) and getattr(e, "type_id", None) == kind]


def _is_within(name: x509.GeneralName, subtree: x509.GeneralName) -> bool:
    if isinstance(name, x509.DNSName):
        # With a leading dot, OpenSSL and Go take it for the names below that domain alone.
        host, domain = name.value.lower(), subtree.value.lower()
        return not domain or host == domain or host.endswith("." + domain.removeprefix("."))
    if isinstance(name, x509.RFC822Name):
        # A whole address, every address at one host, or every address below a domain.
        address, base = name.value.lower(), subtree.value.lower()
        is_below = base[:1] in ("", ".") and address.endswith(base)
        return is_below or base in (address, address.partition("@")[2])
    if isinstance(name, x509.DirectoryName):
        prefix = _folded(subtree.value)
        return _folded(name.value)[: len(prefix)] == prefix
    return bool(name.value in subtree.value)


def _wildcard_covers(name: x509.GeneralName, subtree: x509.GeneralName) -> bool:
    if not isinstance(name, x509.DNSName) or not name.value.startswith("*."):
        return False
    label, _, parent = subtree.value.lower().partition(".")
    return bool(label and parent == name.value[2:])


def _folded(name: x509.Name) -> list[set[tuple[x509.ObjectIdentifier, str]]]:
    return [{(each.oid, " ".join(str(each.value).lower().split())) for each in rdn} for rdn in name.rdns]


def _shown(subtree: x509.GeneralName) -> str:
    if isinstance(subtree, x509.DirectoryName):
        return subtree.value.rfc4514_string()
    return str(subtree.value) or "every DNS name"
