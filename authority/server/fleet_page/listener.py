"""The page's side of HTTP. It shares the CA's event loop, and renders on one thread of its own."""

import asyncio
import concurrent.futures
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import Any

from hsm import HsmError

from ...acme.rate_limits import Rate
from ...context import Authority
from ...errors import AuthorityError, Problem, try_later
from ...settings import Page, host_in_url
from ...storage import audit
from ..admission import origin_of
from ..front import shows_a_proxy
from .access import Access

MAX_WAITING = 16
REQUESTS_PER_MINUTE = 600

_Scope = dict[str, Any]
_Application = Callable[[_Scope, Any, Any], Awaitable[None]]
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class FleetPage:
    def __init__(self, ca: Authority, page: Page, listener: socket.socket) -> None:
        from .views import Views  # a CA without the page loads no template library

        self.listener = listener
        address, self._port = listener.getsockname()[:2]
        self._access = Access(ca.settings, page, address)
        self.needs_tls = self._access.needs_tls
        scheme, host = ("https", ca.settings.hosts[0].value) if self.needs_tls else ("http", address)
        self.url = f"{scheme}://{host_in_url(host)}:{self._port}/"
        self._views = Views(ca)
        self._rate = Rate(REQUESTS_PER_MINUTE, "requests from one address")
        self._thread = concurrent.futures.ThreadPoolExecutor(1, "page")
        self._waiting = 0

    def beside(self, other: _Application) -> _Application:
        """The page answers on its own port only, and nothing else answers there."""

        async def application(scope: _Scope, receive: Any, send: Any) -> None:
            is_ours = scope.get("server") and scope["server"][1] == self._port
            await (self._answer(scope, send) if is_ours else other(scope, receive, send))

        return application

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)

    async def _answer(self, scope: _Scope, send: Any) -> None:
        headers = dict(_HEADERS)
        try:
            status, kind, text = await self._content(scope)
        except Problem as problem:
            status, kind, text = problem.status, "text/plain", f"{problem}\n"
            headers |= problem.headers
        body = text.encode()
        headers |= {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": status, "headers": encoded})
        await send({"type": "http.response.body", "body": body})

    async def _content(self, scope: _Scope) -> tuple[int, str, str]:
        address = scope["client"][0] if scope.get("client") else ""
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in scope["headers"]}
        self._rate.take(origin_of(address))
        try:
            self._access.check(headers, shows_a_proxy(scope))
        except Problem as problem:
            if problem.status != 401 or "authorization" in headers:  # a browser first asks without it
                audit.emit("page_refused", address=address, status=problem.status)
            raise
        if scope["method"] not in ("GET", "HEAD"):
            raise Problem("malformed", "The page is read-only.", 405, {"Allow": "GET, HEAD"})
        if self._waiting >= MAX_WAITING:
            raise try_later("The page is busy. Try again in a moment.")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._thread, self._views.render, scope["path"], scope["query_string"].decode("latin-1")
            )
        except (AuthorityError, HsmError) as error:
            audit.emit("unavailable", logging.ERROR, reason=str(error))
            raise try_later("The CA cannot read its records just now. Its log says why.") from None
        finally:
            self._waiting -= 1
