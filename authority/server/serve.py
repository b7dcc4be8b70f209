"""Running the CA: a listener, an event loop on a thread of its own, and housekeeping."""

import asyncio
import concurrent.futures
import contextlib
import ipaddress
import logging
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import uvicorn
import uvloop

from hsm import HsmError

from ..acme.request import Service
from ..admin import new_issuer, notices, transfer
from ..context import Authority, Clock
from ..errors import AuthorityError, UsageError
from ..settings import host_in_url
from ..storage import audit
from ..wire import timestamp
from . import cleanup, connections
from .activity_saver import saving_activity
from .app import Application
from .fleet_page.listener import FleetPage
from .front import Front
from .https import Https
from .metrics import exporting

BACKLOG = 4096
TICK_SECONDS = 1
SWEEP_SECONDS = 60
CRL_PAUSE_FACTOR = 4
SHUTDOWN_SECONDS = 10
REMINDER_SECONDS = 86400


@contextlib.contextmanager
def running(
    folder: Path | str, host: str = "127.0.0.1", port: int = 0, clock: Clock = time.time
) -> Iterator[str]:
    """Serve the CA in `folder` on a thread, and yield the URL of its directory.

    `clock` drives orders, certificates and renewal windows. HTTPS, nonces and rate limits keep real time.
    """
    with contextlib.ExitStack() as stack:
        ca = stack.enter_context(Authority.open(folder, clock))
        _tolerating(lambda: _finish_rotation(ca))
        _check_issuer(ca)
        ca.issuers[ca.issuers.newest()]  # a missing key should stop the start, not the first order
        ca.attestation.check_files()
        stack.enter_context(transfer.serving(ca.folder))
        cleanup.end_unsupported_orders(ca)
        stack.callback(_tolerating, ca.database.scrub)
        _allow_files(ca.settings.limits.connections + connections.RESERVED_FILES)
        listener = stack.enter_context(_listen(host, port))
        _check_loopback(ca, listener)
        crl_listener = _listen_for_crls(ca, listener, stack)
        page = _open_page(ca, [listener, crl_listener], stack)
        service = Service(ca, ca.settings.url or _url(ca, host, listener.getsockname()[1]))
        stack.enter_context(saving_activity(service))
        stack.callback(service.validators.close)
        service.crls.refresh()
        application = Application(service, stack.enter_context(exporting(ca)))
        stack.enter_context(application.pool)
        stack.enter_context(_serving(application, service, listener, crl_listener, page))
        audit.emit("started", url=service.url, issuer=ca.issuers.newest())
        if page:
            audit.emit("page_started", url=page.url)
        yield f"{service.url}/directory"
    audit.emit("stopped")


def _finish_rotation(ca: Authority) -> None:
    if new_issuer.unfinished(ca):
        with new_issuer.changing_keys(ca):
            new_issuer.finish(ca)


def _check_issuer(ca: Authority) -> None:
    end = timestamp(ca.issuers.chain(ca.issuers.newest()).not_after)
    for event, reason, remedy in notices.about_issuer(ca):
        audit.emit(event, logging.WARNING, expires=end, reason=reason, remedy=remedy)


def _allow_files(wanted: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        if 0 <= soft < wanted:
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < wanted else wanted, hard))


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(
            (host, port), family=family, backlog=BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, TypeError) as error:  # TypeError is for a name that cannot be encoded
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise UsageError(f"cannot listen on {host}, port {port}: {reason}.\nChoose another address") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_loopback(ca: Authority, listener: socket.socket) -> None:
    address = listener.getsockname()[0]
    if ca.settings.endpoint.plain_http and not ipaddress.ip_address(address).is_loopback:
        raise UsageError(
            f"plain_http is only for a proxy on this machine, and {address} is not a loopback address.\n"
            "Listen on 127.0.0.1, or let the proxy reach the CA over HTTPS"
        )


def _listen_for_crls(ca: Authority, main: socket.socket, stack: contextlib.ExitStack) -> socket.socket | None:
    address = ca.settings.endpoint.crl_listen
    if address and address[1] == main.getsockname()[1]:
        raise UsageError(f"crl_listen and --listen both have port {address[1]}.\nGive each a port of its own")
    return stack.enter_context(_listen(*address)) if address else None


def _open_page(
    ca: Authority, others: list[socket.socket | None], stack: contextlib.ExitStack
) -> FleetPage | None:
    page = ca.settings.page
    if page is None:
        return None
    if not page.listen[1] or page.listen[1] in (each.getsockname()[1] for each in others if each):
        raise UsageError(f"the page cannot have port {page.listen[1]}.\nGive page.listen a port of its own")
    listener = stack.enter_context(_listen(*page.listen))
    return stack.enter_context(contextlib.closing(FleetPage(ca, page, listener)))


def _url(ca: Authority, listening: str, port: int) -> str:
    names = [host.value for host in ca.settings.hosts]
    name = listening if listening in names else names[0]
    return f"https://{host_in_url(name)}{'' if port == 443 else f':{port}'}"


@contextlib.contextmanager
def _serving(
    application: Application,
    service: Service,
    listener: socket.socket,
    crl_listener: socket.socket | None,
    page: FleetPage | None,
) -> Iterator[None]:
    settings, https = service.ca.settings, Https(service.ca)
    limits = settings.limits
    listeners = {listener: https.context} | ({crl_listener: None} if crl_listener else {})
    if page:
        listeners[page.listener] = https.context if page.needs_tls else None
    front = Front(application, settings, crl_listener.getsockname()[1] if crl_listener else None)
    config = uvicorn.Config(
        page.beside(front) if page else front,
        ws="none",
        lifespan="off",
        interface="asgi3",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        date_header=False,
        timeout_keep_alive=limits.idle_seconds,
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
    )
    config.load()
    server = uvicorn.Server(config)
    stopping: concurrent.futures.Future[None] = concurrent.futures.Future()

    async def main() -> None:
        chores = [
            asyncio.create_task(_run_maintenance(service, https)),
            asyncio.create_task(_refresh_crls(service)),
        ]
        accepting = asyncio.create_task(connections.accept(listeners, server, limits, settings.proxies))
        serving = asyncio.create_task(server.serve([]))
        await asyncio.wait([serving, asyncio.wrap_future(stopping)], return_when=asyncio.FIRST_COMPLETED)
        accepting.cancel()
        server.should_exit = True
        await serving
        for task in chores:
            task.cancel()

    thread = threading.Thread(target=lambda: uvloop.run(main()), name="authority", daemon=True)
    thread.start()
    try:
        while not server.started:
            thread.join(0.005)
            if not thread.is_alive():
                raise AuthorityError("the HTTPS server did not start")
        yield
    finally:
        stopping.set_result(None)
        thread.join()


async def _run_maintenance(service: Service, https: Https) -> None:
    next_sweep, next_reminder = 0.0, time.monotonic() + REMINDER_SECONDS
    while True:
        await asyncio.sleep(TICK_SECONDS)
        await asyncio.to_thread(_tolerating, https.keep_fresh)
        await asyncio.to_thread(_tolerating, lambda: cleanup.expire(service.ca))
        if time.monotonic() >= next_sweep:
            more = await asyncio.to_thread(_tolerating, lambda: cleanup.sweep(service))
            next_sweep = time.monotonic() + (0 if more else SWEEP_SECONDS)
        if time.monotonic() >= next_reminder:
            await asyncio.to_thread(_tolerating, lambda: _check_issuer(service.ca))
            next_reminder = time.monotonic() + REMINDER_SECONDS


async def _refresh_crls(service: Service) -> None:
    took = 0.0
    while True:
        # While revocations stream in, a long list must not take most of the processor.
        await asyncio.sleep(max(TICK_SECONDS, CRL_PAUSE_FACTOR * took))
        started = time.process_time()
        await asyncio.to_thread(_tolerating, service.crls.refresh)
        took = min(time.process_time() - started, SWEEP_SECONDS / CRL_PAUSE_FACTOR)


def _tolerating(chore: Callable[[], object]) -> object:
    """A chore that fails is tried again at the next tick."""
    try:
        return chore()
    except (AuthorityError, HsmError, OSError) as error:
        audit.emit("housekeeping_failed", logging.WARNING, reason=str(error))
    except Exception:
        audit.log.exception("housekeeping_failed")
    return None
