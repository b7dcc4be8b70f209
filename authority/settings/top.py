"""The top level of authority.toml, and the sections that it gathers."""

import re
from dataclasses import dataclass
from pathlib import Path

from hsm.userfiles.settings import Table

from ..errors import UsageError
from ..pki.identifiers import Identifier
from ..pki.proofs import CSR, DIALECTS
from .attestation import AttestationFiles
from .email import Email, read_email
from .endpoint import Endpoint, plain_crl_url, read_endpoint, read_hosts
from .limits import Limits, read_limits
from .page import Page, read_page
from .profiles import Profile, read_profiles
from .validation import Validation, read_validation
from .values import Networks, read_choices, read_duration, read_networks, read_url

FILE = "authority.toml"
# Folders of release 0.1.0 lack this file, and keep that release's defaults.
VERSION_FILE = "folder-version"
DATABASE_FORMS = "the database must be a file name, or postgresql://USER@HOST:PORT/NAME"
_ORIGIN = r"https://(\[[0-9A-Fa-f:]+\]|[A-Za-z0-9.-]+)(:[0-9]{1,5})?/?"
_TOP = (
    *("hosts", "url", "database", "proofs", "require_invitation", "terms_of_service", "metrics"),
    *("omit_device_identifiers", "device_common_names"),
    *("lifetime", "order_lifetime", "crl_lifetime", "crl_url", "crl_listen"),
    *("https_certificate", "https_key", "plain_http", "proxies"),
    *("profiles", "validation", "limits", "email", "attestation", "factory", "page"),
)


@dataclass(frozen=True)
class Settings:
    hosts: tuple[Identifier, ...]
    url: str
    database: str
    proofs: tuple[str, ...]
    require_invitation: bool | None
    omit_device_identifiers: bool
    device_common_names: bool
    endpoint: Endpoint
    proxies: Networks
    terms_of_service: str
    metrics: tuple[str, int] | None
    order_lifetime: int
    crl_lifetime: int
    crl_url: str
    profiles: dict[str, Profile]
    validation: Validation
    limits: Limits
    attestation: AttestationFiles
    email: Email | None
    page: Page | None


def read(folder: Path) -> Settings:
    if not (folder / FILE).exists():
        raise UsageError(f"{folder} holds no CA.\nMake one: pkenroll ca init --dir {folder} --host NAME")
    top = Table.read(folder / FILE, _TOP)
    url = read_url(top, "url", _ORIGIN, "https://HOST or https://HOST:PORT").rstrip("/")
    hosts, endpoint = read_hosts(top, url), read_endpoint(top, url)
    return Settings(
        hosts=hosts,
        endpoint=endpoint,
        proxies=read_networks(top, "proxies"),
        device_common_names=top.flag("device_common_names", (folder / VERSION_FILE).exists()),
        url=url,
        database=database_location(top.text("database", "authority.db"), folder),
        proofs=read_choices(top, "proofs", [*DIALECTS, CSR], ["pk-01", "pop-01", CSR]),
        require_invitation=top.flag("require_invitation") if "require_invitation" in top else None,
        omit_device_identifiers=top.flag("omit_device_identifiers", False),
        attestation=AttestationFiles.read(top),
        email=read_email(top) if "email" in top else None,
        page=read_page(top) if "page" in top else None,
        terms_of_service=read_url(top, "terms_of_service"),
        metrics=top.address("metrics") if "metrics" in top else None,
        order_lifetime=read_duration(top, "order_lifetime", "1d"),
        crl_lifetime=read_duration(top, "crl_lifetime", "7d"),
        crl_url=read_url(top, "crl_url").rstrip("/") or plain_crl_url(endpoint, url, hosts[0]),
        profiles=read_profiles(top),
        validation=read_validation(top),
        limits=read_limits(top),
    )


def database_location(text: str, folder: Path) -> str:
    """A URL as it is; a file, relative to the CA's folder."""
    if "://" not in text and re.search(r"(?i)^postgres(ql)?:|\b(host|dbname|password) *=", text):
        raise UsageError(DATABASE_FORMS)  # taken for a file, it would show its password in every error
    return text if "://" in text else str(folder / Path(text).expanduser())
