"""The proxy that the environment names for an HTTPS request, read as curl reads it."""

import ipaddress
import logging
import os
import re
from functools import cache

from urllib3.exceptions import LocationValueError
from urllib3.util import Url, parse_url

from agent.core.errors import ConfigError

_CURLS_PORT = 1080

log = logging.getLogger("pkenroll")


def proxies_for(target: Url) -> list[Url]:
    """The addresses of the proxy, to try in turn; none for a direct connection."""
    variable, text = _first_set("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY")
    if not text or _is_exempt(target, _first_set("no_proxy", "NO_PROXY")[1]):
        return []
    if text.lower().startswith("socks") and "://" in text and variable.lower() == "all_proxy":
        _warn_of_socks(variable)
        return []
    try:
        proxy = parse_url(text if "://" in text else f"http://{text}")
    except LocationValueError:
        proxy = Url()
    if proxy.scheme not in ("http", "https") or not proxy.host:
        raise ConfigError(f"{variable} is not an http:// or https:// URL.\nName such a proxy in HTTPS_PROXY")
    if proxy.port is None and proxy.scheme == "http":
        return [proxy._replace(port=_CURLS_PORT), proxy._replace(port=80)]  # most other programs take 80
    return [proxy]


def _first_set(*variables: str) -> tuple[str, str]:
    values = ((variable, os.environ.get(variable, "").strip()) for variable in variables)
    return next((pair for pair in values if pair[1]), ("", ""))


@cache
def _warn_of_socks(variable: str) -> None:
    log.warning("%s names a SOCKS proxy, which is not used; name an HTTP proxy in HTTPS_PROXY", variable)


def _is_exempt(target: Url, listed: str) -> bool:
    """The list holds names, which cover the names below them, and addresses and networks."""
    host = (target.host or "").strip("[]").rstrip(".").lower()
    for entry in re.findall(r"[^\s,]+", listed.lower()):
        if entry.count(":") == 1 or "]:" in entry:
            entry = entry.removesuffix(f":{target.port or 443}")
        if entry == "*" or _covers(entry, host):
            return True
    return False


def _covers(entry: str, host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        name = entry.removeprefix("*.").strip(".")
        return host == name or host.endswith(f".{name}")
    try:
        return address in ipaddress.ip_network(re.sub(r"[\[\]]", "", entry), strict=False)
    except ValueError:
        return False
