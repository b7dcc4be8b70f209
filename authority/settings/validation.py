"""The [validation] section."""

import ipaddress
from dataclasses import dataclass, fields

from hsm.userfiles.settings import Table

from .values import Networks, read_choices, read_networks

CHALLENGES = ("http-01", "dns-01", "tls-alpn-01")


@dataclass(frozen=True)
class Validation:
    challenges: tuple[str, ...]
    networks: Networks
    resolver: tuple[str, int] | None
    http_port: int
    tls_port: int
    timeout: int


def read_validation(top: Table) -> Validation:
    table = top.table("validation", (each.name for each in fields(Validation)))
    challenges = read_choices(table, "challenges", CHALLENGES, [])
    networks = read_networks(table, "networks")
    if not networks and set(challenges) - {"dns-01"}:
        raise table.error("networks", 'must list where the CA may connect, such as ["10.20.0.0/16"]')
    return Validation(
        challenges,
        networks,
        _resolver(table) if "resolver" in table else None,
        table.integer("http_port", 80, 1, 65535),
        table.integer("tls_port", 443, 1, 65535),
        table.integer("timeout", 10, 1, 120),
    )


def _resolver(table: Table) -> tuple[str, int]:
    try:
        return str(ipaddress.ip_address(table.text("resolver"))), 53
    except ValueError:
        host, port = table.address("resolver")
    try:
        return str(ipaddress.ip_address(host)), port
    except ValueError:
        raise table.error("resolver", "must be an address, not a name") from None
