"""The ASGI application: HTTP in, a handler on a worker thread, HTTP out."""

import collections
import concurrent.futures
import email.utils
import functools
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Any

from hsm import HsmError

from ..acme import device_activity, directory
from ..acme.rate_limits import Rate
from ..acme.request import Reply, Request, Service, fetching
from ..errors import AuthorityError, Problem, try_later
from ..pki.proofs import PK01_05
from ..settings import CHALLENGES
from ..storage import audit
from ..wire import compact
from . import routes
from .admission import origin_of
from .batch_worker import BatchWorker
from .front import base_url
from .handler_pool import HandlerPool
from .metrics import Metrics

# The longest request holds a CSR signed with SLH-DSA-256f: 50 KB, encoded twice.
MAX_BODY_BYTES = 128 * 1024
THREADS = 16
# When the queue is full, an address with less than this part of it still gets in, up to twice the limit.
FAIR_SHARE = 0.01

_Message = dict[str, Any]
_Receive = Callable[[], Awaitable[_Message]]
_JOSE = "application/jose+json"
# The routes of an enrollment, none of which waits for another thread
_BATCHED = ("new-account", "new-order", "authorization", "order", "finalize", "certificate")


class Application:
    def __init__(self, service: Service, metrics: Metrics | None) -> None:
        self._service = service
        self._metrics = metrics
        self._settings = service.ca.settings
        self._rate = Rate(self._settings.limits.requests_per_address, "requests from one address")
        self._waiting: collections.Counter[str] = collections.Counter()
        self._all_waiting = 0
        self.pool = concurrent.futures.ThreadPoolExecutor(THREADS, "handler")
        # With PostgreSQL a handler mostly waits, and then threads do help.
        self._slots = HandlerPool(self.pool, THREADS if service.ca.database.is_shared else 1)
        # PostgreSQL groups its own commits.
        self._batches = None if service.ca.database.is_shared else BatchWorker(self.pool, service.ca.database)

    async def __call__(
        self, scope: _Message, receive: _Receive, send: Callable[..., Awaitable[None]]
    ) -> None:
        started = time.perf_counter()
        self._service.clock.check()
        headers = {name: value.decode("latin-1") for name, value in scope["headers"]}
        base, name = base_url(self._settings, self._service.url, headers.get(b"host", "")), "unknown"
        address = scope["client"][0] if scope.get("client") else ""
        path = b"?".join(filter(None, (scope["raw_path"], scope["query_string"]))).decode("latin-1")
        try:
            self._rate.take(origin_of(address))
            route, arguments = routes.find(path)
            name = route.name
            _check_method(route, scope["method"], headers.get(b"content-type", ""))
            request = Request(self._service, base, path, origin_of(address), await _body(receive))
            reply = await self._handle(route, request, arguments, scope["method"])
        except Problem as problem:
            audit.emit("refused", route=name, address=address, problem=problem.kind, reason=str(problem))
            reply = Reply(problem.document, problem.status, problem.headers, "application/problem+json")
        for message in self._messages(reply, scope["method"], base, name):
            await send(message)
        if self._metrics:
            self._metrics.answered(name, reply.status, time.perf_counter() - started)

    async def _handle(
        self, route: routes.Route, request: Request, arguments: tuple[str, ...], method: str
    ) -> Reply:
        if route.handler is directory.new_nonce and method != "POST":
            return route.handler(request)
        limit, origin = self._settings.limits.waiting_requests, request.address
        if self._all_waiting >= (limit if self._waiting[origin] >= limit * FAIR_SHARE else 2 * limit):
            raise try_later("the CA is busy")
        runner = self._batches if self._batches and self._is_batched(route, arguments) else self._slots
        self._waiting[origin] += 1
        self._all_waiting += 1
        try:
            return await runner.run(functools.partial(_run, route, request, arguments, method))
        except (AuthorityError, HsmError) as error:
            audit.emit("unavailable", logging.ERROR, reason=str(error))
            raise try_later("the CA cannot reach its database, its inventory or its key just now") from None
        finally:
            self._all_waiting -= 1
            self._waiting[origin] -= 1
            if not self._waiting[origin]:
                del self._waiting[origin]

    def _is_batched(self, route: routes.Route, arguments: tuple[str, ...]) -> bool:
        if route.name == "challenge":  # the reply to one that goes over the network waits for its validator
            return arguments[-1] not in CHALLENGES and PK01_05.name not in self._settings.proofs
        return route.name in _BATCHED

    def _messages(self, reply: Reply, method: str, base: str, route: str) -> list[_Message]:
        body = reply.body if isinstance(reply.body, bytes) else compact(reply.body).encode()
        # RFC 8555 section 7.2 gives HEAD a different status from GET.
        status = 200 if reply.status == 204 and method == "HEAD" else reply.status
        headers = [*reply.headers.items(), ("Access-Control-Allow-Origin", "*")]
        # Devices with no clock of their own take the time from here.
        headers.append(("Date", email.utils.formatdate(self._service.ca.now(), usegmt=True)))
        if status != 204:
            headers.append(("Content-Length", str(len(body))))
        if body:
            headers.append(("Content-Type", reply.content_type))
        if route != "directory":
            headers.append(("Link", f'<{base}/directory>;rel="index"'))
        if method == "POST" or route == "new-nonce":
            headers += [("Replay-Nonce", self._service.nonces.issue()), ("Cache-Control", "no-store")]
        encoded = [(name.encode(), value.encode()) for name, value in headers]
        return [
            {"type": "http.response.start", "status": status, "headers": encoded},
            {"type": "http.response.body", "body": body},
        ]


def _check_method(route: routes.Route, method: str, content_type: str) -> None:
    if method not in route.methods:
        raise Problem("malformed", f"use {route.methods[0]} here", 405, {"Allow": ", ".join(route.methods)})
    if method == "POST" and route.is_signed and content_type.partition(";")[0].strip().lower() != _JOSE:
        raise Problem("malformed", f"the Content-Type must be {_JOSE}", 415)


async def _body(receive: _Receive) -> bytes:
    body = bytearray()
    while True:
        message = await receive()
        body += message.get("body", b"")
        if len(body) > MAX_BODY_BYTES:
            detail = f"a request has at most {MAX_BODY_BYTES} bytes"
            raise Problem("malformed", detail, 413, {"Connection": "close"})
        if not message.get("more_body"):
            return bytes(body)


def _run(route: routes.Route, request: Request, arguments: tuple[str, ...], method: str) -> Reply:
    try:
        if method == "POST" and "GET" in route.methods:
            fetching(request)
        reply = route.handler(request, *arguments)
        device_activity.note(request, None)
        return reply
    except Problem as problem:
        device_activity.note(request, problem)
        raise
    except (AuthorityError, HsmError):
        raise
    except Exception:
        audit.log.exception("internal_error")
        raise Problem("serverInternal", "the CA failed; its log says why") from None
