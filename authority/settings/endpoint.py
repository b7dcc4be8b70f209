"""The names and listeners by which clients reach the CA."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from hsm.userfiles.settings import Table

from ..errors import UsageError
from ..pki.identifiers import Identifier, parse_id


@dataclass(frozen=True)
class Endpoint:
    """How clients reach the CA. `certificate` is the files of a chain and its key, in place of its own."""

    certificate: tuple[Path, Path] | None
    plain_http: bool
    crl_listen: tuple[str, int] | None

    @property
    def signs_its_own(self) -> bool:
        return not self.certificate and not self.plain_http


def parse_hosts(texts: Iterable[str]) -> tuple[Identifier, ...]:
    hosts = tuple(dict.fromkeys(map(parse_id, texts)))
    if not hosts or any(host.type not in ("dns", "ip") or host.is_wildcard for host in hosts):
        raise UsageError("the CA needs at least one host, and each is a DNS name or an address")
    return hosts


def url_host(url: str) -> str:
    return re.sub(r"^https://|:[0-9]+$", "", url)


def host_in_url(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def read_hosts(top: Table, url: str) -> tuple[Identifier, ...]:
    """Every name that devices take for the CA's, that of its load balancer included."""
    public = [url_host(url)] if url else []
    try:
        return parse_hosts(top.texts("hosts") + public)
    except UsageError as error:
        raise top.error("hosts", f"is wrong: {error}") from None


def read_endpoint(top: Table, url: str) -> Endpoint:
    has_own = "https_certificate" in top or "https_key" in top
    certificate = (top.path("https_certificate"), top.path("https_key")) if has_own else None
    plain_http = top.flag("plain_http", False)
    if plain_http and not url:
        raise top.error("plain_http", "needs `url`, the https address of the proxy in front")
    if plain_http and certificate:
        raise top.error("plain_http", "leaves TLS to the proxy, so https_certificate cannot be set with it")
    crl_listen = top.address("crl_listen") if "crl_listen" in top else None
    if crl_listen and not crl_listen[1]:
        raise top.error("crl_listen", "needs a port other than 0, because certificates name it")
    return Endpoint(certificate, plain_http, crl_listen)


def plain_crl_url(endpoint: Endpoint, url: str, first: Identifier) -> str:
    if endpoint.crl_listen is None:
        return ""
    port = endpoint.crl_listen[1]
    return f"http://{url_host(url) or host_in_url(first.value)}{'' if port == 80 else f':{port}'}/crl"
