"""What stands before the application: whose request it is, under which host, and on which listener."""

import ipaddress
import re
from collections.abc import Awaitable, Callable
from typing import Any

from ..settings import Networks, Settings, url_host

MAX_FORWARDED = 16

_Scope = dict[str, Any]
_Application = Callable[[_Scope, Any, Any], Awaitable[None]]
_Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_FORWARDING = (b"forwarded", b"via", b"x-forwarded-for", b"x-forwarded-host", b"x-real-ip")
_HOST = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9.-]+))(?::([0-9]{1,5}))?")


class Front:
    """`crl_port` is that of the listener which serves nothing but CRLs."""

    def __init__(self, application: _Application, settings: Settings, crl_port: int | None) -> None:
        self._application = application
        self._settings = settings
        self._crl_port = crl_port

    async def __call__(self, scope: _Scope, receive: Any, send: Any) -> None:
        port = scope["server"][1] if scope.get("server") else self._crl_port or 0
        if self._crl_port and port == self._crl_port and not scope["raw_path"].startswith(b"/crl/"):
            await send({"type": "http.response.start", "status": 404, "headers": [(b"content-length", b"0")]})
            await send({"type": "http.response.body"})
            return
        if not self._may_follow_host(scope, port):
            scope["headers"] = [(name, value) for name, value in scope["headers"] if name != b"host"]
        if self._settings.proxies and scope.get("client"):
            lines = [
                value.decode("latin-1") for name, value in scope["headers"] if name == b"x-forwarded-for"
            ]
            scope["client"] = client_address(scope["client"][0], ",".join(lines), self._settings.proxies), 0
        await self._application(scope, receive, send)

    def _may_follow_host(self, scope: _Scope, port: int) -> bool:
        """A proxy that is not told to pass on the client's Host names the CA as no client can reach it."""
        if self._settings.endpoint.plain_http:
            return not dict(scope["headers"]).get(b"host", b"").endswith(b":%d" % port)
        if not self._settings.url or not shows_a_proxy(scope):
            return True
        peer = _address(scope["client"][0]) if scope.get("client") else None
        return peer is not None and any(peer in network for network in self._settings.proxies)


def shows_a_proxy(scope: _Scope) -> bool:
    """By default nginx adds no header, but speaks HTTP/1.0, which no ACME client or browser does."""
    return scope["http_version"] == "1.0" or any(name in _FORWARDING for name, _ in scope["headers"])


def client_address(peer: str, forwarded_for: str, proxies: Networks) -> str:
    """Each proxy appends the address that it saw. What stands before a stranger's entry may be forged."""
    client = _address(peer)
    for entry in reversed(forwarded_for.rsplit(",", MAX_FORWARDED)):
        earlier = _address(entry.strip())
        if client is None or earlier is None or not any(client in network for network in proxies):
            break
        client = earlier
    return str(client or peer)


def _address(text: str) -> _Address | None:
    """Some proxies write the client's port too."""
    with_port = _HOST.fullmatch(text)
    try:
        address = ipaddress.ip_address(
            (with_port[1] or with_port[2]) if with_port else text.partition("%")[0]
        )
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def base_url(settings: Settings, default: str, host: str) -> str:
    """Clients may reach the CA by any of its names, and through any port that leads to it."""
    match = _HOST.fullmatch(host)
    name = (match[1] or match[2]).lower() if match else ""
    is_ours = any(name == each.value for each in settings.hosts)
    return f"https://{host}" if is_ours and name != url_host(settings.url).strip("[]").lower() else default
