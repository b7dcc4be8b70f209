"""Ways to publish the answer to an identifier challenge. Each loads only when it is chosen."""

from pathlib import Path

from agent.core.acme.interfaces import Solver
from hsm.userfiles.settings import parse_address

from ..state.settings import Settings

__all__ = ["solver_for"]


def solver_for(settings: Settings) -> Solver | None:
    if settings.webroot:
        from .webroot import Webroot

        return Webroot(Path(settings.webroot))
    if settings.http_01:
        from .http01 import HttpListener

        return HttpListener(parse_address(settings.http_01))
    if settings.tls_alpn_01:
        from .tlsalpn01 import TlsListener

        return TlsListener(parse_address(settings.tls_alpn_01))
    if settings.dns_hook:
        from .dns01 import DnsHook

        resolver = parse_address(settings.dns_resolver) if settings.dns_resolver else None
        return DnsHook(settings.dns_hook, settings.hook_timeout, resolver, settings.dns_wait)
    return None
