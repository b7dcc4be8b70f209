"""Name constraints (RFC 5280, section 4.2.1.10)."""

from urllib.parse import urlsplit

from cryptography import x509

from .extensions import BadRecipient, alternative_names, extension, spelt, title


def check_name_constraints(issuer: x509.Certificate, below: x509.Certificate) -> None:
    constraints = extension(issuer.extensions, x509.NameConstraints)
    if constraints is None:
        return
    subject = [x509.DirectoryName(below.subject)] if below.subject.rdns else []
    for name in [*subject, *alternative_names(below)]:
        permitted, excluded = (
            [subtree for subtree in subtrees or () if _form(subtree) == _form(name)]
            for subtrees in (constraints.permitted_subtrees, constraints.excluded_subtrees)
        )
        is_permitted = not permitted or any(_is_within(name, subtree) for subtree in permitted)
        if not is_permitted or any(_may_be_within(name, subtree) for subtree in excluded):
            raise BadRecipient(f"the name constraints in {title(issuer)} do not allow {spelt(name)}")


def _form(name: x509.GeneralName) -> object:
    return name.type_id if isinstance(name, x509.OtherName) else type(name)


def _may_be_within(name: x509.GeneralName, subtree: x509.GeneralName) -> bool:
    """A name that cannot be compared counts, and so does a wildcard that covers the subtree."""
    if (
        isinstance(name, x509.DNSName)
        and name.value.lower() == "*." + subtree.value.lower().partition(".")[2]
    ):
        return True
    return _is_within(name, subtree) is not False


def _is_within(name: x509.GeneralName, subtree: x509.GeneralName) -> bool | None:
    """None for a form of name that has no rule."""
    base = subtree.value
    if isinstance(name, x509.DNSName):
        return not base or _is_host(name.value, base) or _is_host(name.value, "." + base)
    if isinstance(name, x509.IPAddress):
        return name.value in base
    if isinstance(name, x509.DirectoryName):
        return _folded(name.value)[: len(base.rdns)] == _folded(base)
    if isinstance(name, x509.RFC822Name):
        mailbox, _, host = name.value.rpartition("@")
        wanted, _, domain = base.rpartition("@")
        return wanted in ("", mailbox) and _is_host(host, domain)
    if isinstance(name, x509.UniformResourceIdentifier) and (server := urlsplit(name.value).hostname):
        return _is_host(server, base)
    return None


def _is_host(host: str, base: str) -> bool:
    """That very host; or, if `base` starts with a dot, one below it."""
    host, base = host.lower().removesuffix("."), base.lower().removesuffix(".")
    return host.endswith(base) if base.startswith(".") else host == base


def _folded(name: x509.Name) -> list[set[tuple[x509.ObjectIdentifier, str]]]:
    return [{(part.oid, " ".join(str(part.value).casefold().split())) for part in rdn} for rdn in name.rdns]
