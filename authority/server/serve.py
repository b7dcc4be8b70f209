"""Running the CA: a listener, an event loop on a thread of its own, and housekeeping."""

import asyncio
import concurrent.futures
import contextlib
import logging
import resource
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import uvicorn
import uvloop

from ..acme.request import Service
from ..admin import transfer
from ..context import Authority, Clock
from ..errors import AuthorityError, UsageError
from ..settings import DEFAULT_PROFILE
from ..storage import audit
from ..wire import timestamp
from . import cleanup, connections
from .app import Application
from .https import Https
from .metrics import exporting

BACKLOG = 4096
SPARE_FILES = 256
TICK_SECONDS = 1
SWEEP_SECONDS = 60
SHUTDOWN_SECONDS = 10
EXPIRY_NOTICE_SECONDS = 365 * 86400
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
        _check_issuer(ca)  # a missing key should stop the start, not the first order
        ca.attestation.check_files()
        stack.enter_context(transfer.serving(ca.folder))
        cleanup.end_unsupported_orders(ca)
        stack.callback(_tolerating, ca.database.scrub)
        _allow_files(ca.settings.limits.connections + SPARE_FILES)
        listener = stack.enter_context(_listen(host, port))
        service = Service(ca, ca.settings.url or _url(ca, host, listener.getsockname()[1]))
        stack.callback(service.validators.close)
        application = Application(service, stack.enter_context(exporting(ca)))
        stack.enter_context(application.pool)
        stack.enter_context(_serving(application, service, listener))
        audit.emit("started", url=service.url, issuer=ca.issuers.newest())
        yield f"{service.url}/directory"
    audit.emit("stopped")


def _check_issuer(ca: Authority) -> None:
    end = ca.issuers[ca.issuers.newest()].not_after
    if end - ca.now() < ca.settings.profiles[DEFAULT_PROFILE].lifetime + EXPIRY_NOTICE_SECONDS:
        remedy = "no certificate outlives it; run: pkenroll ca rotate"
        audit.emit("issuer_expiring", logging.WARNING, expires=timestamp(end), remedy=remedy)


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


def _url(ca: Authority, listening: str, port: int) -> str:
    names = [host.value for host in ca.settings.hosts]
    name = listening if listening in names else names[0]
    return f"https://{f'[{name}]' if ':' in name else name}{'' if port == 443 else f':{port}'}"


@contextlib.contextmanager
def _serving(application: Application, service: Service, listener: socket.socket) -> Iterator[None]:
    limits, https = service.ca.settings.limits, Https(service.ca)
    config = uvicorn.Config(
        application,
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
        maintenance = asyncio.create_task(_run_maintenance(service, https))
        accepting = asyncio.create_task(connections.accept(listener, https.context, server, limits))
        serving = asyncio.create_task(server.serve([]))
        await asyncio.wait([serving, asyncio.wrap_future(stopping)], return_when=asyncio.FIRST_COMPLETED)
        accepting.cancel()
        server.should_exit = True
        await serving
        maintenance.cancel()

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
        _tolerating(https.keep_fresh)
        await asyncio.to_thread(_tolerating, lambda: cleanup.expire(service.ca))
        if time.monotonic() >= next_sweep:
            more = await asyncio.to_thread(_tolerating, lambda: cleanup.sweep(service))
            next_sweep = time.monotonic() + (0 if more else SWEEP_SECONDS)
        if time.monotonic() >= next_reminder:
            await asyncio.to_thread(_tolerating, lambda: _check_issuer(service.ca))
            next_reminder = time.monotonic() + REMINDER_SECONDS


def _tolerating(chore: Callable[[], object]) -> object:
    """A chore that fails is tried again at the next tick."""
    try:
        return chore()
    except (AuthorityError, OSError) as error:
        audit.emit("housekeeping_failed", logging.WARNING, reason=str(error))
    except Exception:
        audit.log.exception("housekeeping_failed")
    return None
