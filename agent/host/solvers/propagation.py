"""Waiting until TXT records can be seen, so that the CA's one look is not wasted."""

import asyncio
import logging

import dns.asyncresolver
import dns.exception
import dns.name
import dns.resolver

from agent.core.errors import ConfigError, TryLater

QUERY_SECONDS = 5
MAX_NAME_SERVERS = 8
NAME_SERVER_PORT = 53

log = logging.getLogger("pkenroll")


async def wait_until_visible(
    records: list[tuple[str, str]], resolver: tuple[str, int] | None, seconds: int
) -> None:
    """Ask `resolver`, or else each of the zone's own servers, which have no cache to mislead."""
    loop = asyncio.get_running_loop()
    deadline = loop.time() + seconds
    for record, value in records:
        try:
            name = dns.name.from_text(record)
            name, servers = (
                (name, [resolver]) if resolver else await _name_servers(name, dns.asyncresolver.Resolver())
            )
        except dns.exception.DNSException as error:
            log.warning("cannot find the name servers of %s, so the CA is asked at once: %s", record, error)
            continue
        pause = 0.25
        while True:
            seen = set(await asyncio.gather(*(_sees(server, name, value) for server in servers))) - {None}
            if seen == {True} or loop.time() + pause > deadline:
                break
            await asyncio.sleep(pause)
            pause = min(2 * pause, 10)
        if seen == {False}:
            raise TryLater(
                f"the TXT record at {record} is not visible after {seconds} s.\nCheck the hook, or --dns-wait"
            )
        if seen != {True}:  # a firewall or one stale server here need not be in the CA's way
            log.warning("not every name server shows the TXT record at %s; the CA is asked anyway", record)


async def _name_servers(
    name: dns.name.Name, system: dns.asyncresolver.Resolver
) -> tuple[dns.name.Name, list[tuple[str, int]]]:
    """The name that a CNAME leads to, and the servers of its zone."""
    name = await system.canonical_name(name)
    zone = await dns.asyncresolver.zone_for_name(name, resolver=system)
    hosts = [server.target for server in await system.resolve(zone, "NS")][:MAX_NAME_SERVERS]
    addresses = [address for host in hosts for address in (await system.resolve_name(host)).addresses()]
    return name, [(address, NAME_SERVER_PORT) for address in addresses]


async def _sees(server: tuple[str, int], name: dns.name.Name, value: str) -> bool | None:
    """None if the server cannot be reached, as over IPv6 from a host without it."""
    resolver = dns.asyncresolver.Resolver(configure=False)
    try:
        resolver.nameservers, resolver.port = [server[0]], server[1]
    except ValueError:
        raise ConfigError("--dns-resolver takes an IP address and a port") from None
    try:
        answer = await resolver.resolve(name, "TXT", lifetime=QUERY_SECONDS)
    except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
        return False
    except dns.exception.DNSException:
        return None
    return any(b"".join(text.strings) == value.encode() for text in answer)
