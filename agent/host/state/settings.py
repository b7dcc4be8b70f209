"""What `enroll` was told about one certificate, as it is remembered for every renewal."""

from dataclasses import asdict, dataclass, replace
from typing import Any

PROOFS = ("auto", "pk-01", "pop-01", "pk-01-05", "csr")

# Stored only if set: release 0.1.0 does not know them.
_OPTIONAL = ("group", "accept_names", "common_name", "email_hook", "email_file", "email_wait")
_AFTER_ISSUANCE = ("deploy_hook", "hook_timeout", "group", "accept_names", "email_wait")


@dataclass(frozen=True)
class Settings:
    """The field names are part of the stored format. Paths are absolute."""

    ca: str  # empty for a device that a gateway enrolls
    ids: list[str]
    key_type: str
    key: str | None = None  # where keys are made, or the one key is
    keep_key: bool = False
    proof: str = "auto"
    with_csr: bool = False
    profile: str | None = None
    preferred_root: str | None = None
    http_01: str | None = None
    webroot: str | None = None
    dns_hook: str | None = None
    dns_resolver: str | None = None
    dns_wait: int = 300
    tls_alpn_01: str | None = None
    attest: bool = False
    deploy_hook: str | None = None
    hook_timeout: int = 300
    group: str | None = None
    accept_names: list[str] | None = None
    common_name: bool = False
    email_hook: str | None = None
    email_file: str | None = None
    email_wait: int | None = None

    def stored(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value or name not in _OPTIONAL}

    def same_order(self, other: "Settings") -> bool:
        """Whether they differ at most in what happens after issuance."""
        return self == replace(other, **{name: getattr(self, name) for name in _AFTER_ISSUANCE})
