"""authority.toml, with one file for each section."""

from .attestation import ATTESTATION_FOLDER, AttestationFiles
from .email import Email
from .endpoint import host_in_url, parse_hosts, url_host
from .factory import FACTORY_TYPES, FactorySection
from .limits import Limits
from .page import Page
from .profiles import DEFAULT_PROFILE, Profile
from .template import TEMPLATE
from .top import DATABASE_FORMS, FILE, VERSION_FILE, Settings, database_location, read
from .validation import CHALLENGES, Validation
from .values import Networks

__all__ = [
    "ATTESTATION_FOLDER",
    "CHALLENGES",
    "DATABASE_FORMS",
    "DEFAULT_PROFILE",
    "FACTORY_TYPES",
    "FILE",
    "TEMPLATE",
    "VERSION_FILE",
    "AttestationFiles",
    "Email",
    "FactorySection",
    "Limits",
    "Networks",
    "Page",
    "Profile",
    "Settings",
    "Validation",
    "database_location",
    "host_in_url",
    "parse_hosts",
    "read",
    "url_host",
]
