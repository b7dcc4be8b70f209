"""The [profiles.NAME] sections."""

from dataclasses import dataclass

from cryptography import x509

from hsm.userfiles.settings import Table

from ..pki.signing import KEY_USAGES
from .values import check_name, read_choices, read_duration, spelling

DEFAULT_PROFILE = "default"
_PURPOSES = {"serverAuth": 1, "clientAuth": 2, "codeSigning": 3, "emailProtection": 4, "ipsecIKE": 17}


@dataclass(frozen=True)
class Profile:
    description: str
    lifetime: int
    key_usage: tuple[str, ...]
    purposes: tuple[x509.ObjectIdentifier, ...]


def read_profiles(top: Table) -> dict[str, Profile]:
    lifetime = f"{read_duration(top, 'lifetime', '90d')}s"
    sections = top.tables("profiles", ("description", "lifetime", "key_usage", "extended_key_usage"))
    profiles = {}
    for name, table in {DEFAULT_PROFILE: Table(top.file, {}, ()), **sections}.items():
        check_name(top, "profiles", name)
        purposes = table.texts("extended_key_usage", ["serverAuth", "clientAuth"])
        profiles[name] = Profile(
            table.text("description", f"The {name} profile"),
            read_duration(table, "lifetime", lifetime),
            read_choices(table, "key_usage", KEY_USAGES, ["digitalSignature"]),
            tuple(dict.fromkeys(_purpose(table, word) for word in purposes)),
        )
    return profiles


def _purpose(table: Table, word: str) -> x509.ObjectIdentifier:
    try:
        return x509.ObjectIdentifier(word)
    except ValueError:
        name = spelling(table, "extended_key_usage", word, _PURPOSES)
        return x509.ObjectIdentifier(f"1.3.6.1.5.5.7.3.{_PURPOSES[name]}")
