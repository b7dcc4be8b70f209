"""HTTPS to the CA: always verified, through a proxy where the environment names one."""

import asyncio
import ssl
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from time import monotonic
from urllib.parse import unquote

import urllib3
from urllib3 import exceptions
from urllib3.util import Url

from agent.core.acme.replies import BadReply, ReplyLost, Response, quoted
from agent.core.errors import EnrollError, TryLater

from .proxies import proxies_for

MAX_REPLY_BYTES = 1 << 20
TIMEOUT = 30  # seconds to connect, between bytes, and for a whole body
POST_TIMEOUT = 120  # seconds for a reply to begin: a CA may validate or sign first, and stop if we hang up
MAX_EXCHANGE = 180  # seconds for everything, from looking up the name to the last byte

_OUT_OF_DATE = (9, 10)  # OpenSSL's codes for a certificate that is not yet, or no longer, valid


class Https:
    """`roots` are DER certificates; none means the system's. At most `connections` requests run at once."""

    def __init__(self, roots: Sequence[bytes] = (), connections: int = 1) -> None:
        self._context = _context(roots)
        self._connections = connections
        self._turns = asyncio.Semaphore(connections)
        self._pools: dict[Url | None, urllib3.PoolManager] = {}
        self._last_route: Url | None = None  # the proxy's address that answered, until it fails

    async def request(self, method: str, url: str, body: bytes | None = None) -> Response:
        try:
            target = urllib3.util.parse_url(url)
        except exceptions.LocationValueError:
            raise BadReply(f"{quoted(url)} is not a URL") from None
        if not url.startswith("https://"):
            raise BadReply(f"{quoted(url)} is not an https URL")
        failures = []
        routes: Sequence[Url | None] = proxies_for(target) or [None]
        for proxy in [self._last_route] if self._last_route in routes else routes:
            if proxy not in self._pools:
                self._pools[proxy] = self._new_pool(proxy)
            try:
                async with self._turns, asyncio.timeout(MAX_EXCHANGE):
                    response = await _in_thread(partial(_exchange, self._pools[proxy], method, url, body))
                self._last_route = proxy
                return response
            except exceptions.ProxyError as error:
                self._last_route = None
                failures.append(_explain(error, target.netloc or "", proxy))
            except (exceptions.HTTPError, OSError) as error:
                raise _explain(error, target.netloc or "", proxy) from None
        raise failures[0]

    def close(self) -> None:
        for pool in self._pools.values():
            pool.clear()

    def _new_pool(self, proxy: Url | None) -> urllib3.PoolManager:
        if proxy is None:
            return urllib3.PoolManager(ssl_context=self._context, maxsize=self._connections)
        # As Latin-1, which is how urllib3 encodes it again: the bytes pass unchanged.
        login = proxy.auth and unquote(proxy.auth if ":" in proxy.auth else proxy.auth + ":", "latin-1")
        return urllib3.ProxyManager(
            proxy.url,
            proxy_headers=urllib3.make_headers(proxy_basic_auth=login),
            ssl_context=self._context,
            maxsize=self._connections,
        )


def _in_thread(work: Callable[[], Response]) -> asyncio.Future[Response]:
    """An executor's thread that hangs would hold up the next request, and the process's exit."""
    outcome: Future[Response] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="pkenroll-https", daemon=True).start()
    return asyncio.wrap_future(outcome)


def _context(roots: Sequence[bytes]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if not roots:
        context.load_default_certs()
    add_roots(context, roots)
    return context


def add_roots(context: ssl.SSLContext, roots: Sequence[bytes]) -> int:
    """Trust each one, self-signed or not. Returns how many OpenSSL could read."""
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    added = 0
    for root in roots:
        try:
            context.load_verify_locations(cadata=root)
        except ssl.SSLError:
            continue  # such as an ML-DSA root, which serves for chains only
        added += 1
    return added


def _exchange(pool: urllib3.PoolManager, method: str, url: str, body: bytes | None) -> Response:
    headers = {"User-Agent": "pkenroll urllib3"}
    if body is not None:
        headers["Content-Type"] = "application/jose+json"
    reply = pool.urlopen(
        method,
        url,
        body=body,
        headers=headers,
        retries=False,
        redirect=False,
        timeout=urllib3.Timeout(connect=TIMEOUT, read=TIMEOUT if body is None else POST_TIMEOUT),
        preload_content=False,
    )
    deadline, data = monotonic() + TIMEOUT, bytearray()
    try:
        while chunk := reply.read1(65536, decode_content=False):
            data += chunk
            if len(data) > MAX_REPLY_BYTES:
                raise BadReply(f"the CA's reply is longer than {MAX_REPLY_BYTES} bytes")
            if monotonic() > deadline:
                raise TimeoutError
        reply.drain_conn()
    except BaseException:
        reply.close()
        raise
    finally:
        reply.release_conn()
    return Response(
        reply.status, {name.lower(): value for name, value in reply.headers.itermerged()}, bytes(data)
    )


def _explain(error: Exception, host: str, proxy: Url | None) -> EnrollError:
    """Say which hop failed, and whether waiting can help."""
    cause = error.args[0] if isinstance(error, exceptions.SSLError) else error.__cause__ or error
    if isinstance(error, exceptions.ProxyError):
        hop = proxy and proxy.netloc
        # urllib3 blames the proxy for any connection that is closed before the reply begins.
        if isinstance(error.original_error, ConnectionError):
            return ReplyLost(
                f"the connection to {host} through the proxy {hop} failed: {quoted(error.original_error)}"
            )
        cause = error.original_error.__cause__ or error.original_error
        return TryLater(
            f"cannot reach {host} through the proxy {hop}: {quoted(cause)}.\nCheck HTTPS_PROXY and NO_PROXY"
        )
    if isinstance(cause, ssl.SSLCertVerificationError):
        what = f"cannot verify the TLS certificate of {host}: {cause.verify_message.rstrip('.')}.\n"
        if cause.verify_code in _OUT_OF_DATE:
            return TryLater(what + "Check this device's clock")
        return EnrollError(what + "Check the CA's name, and pass its root with --trust")
    reason = (
        "timed out" if isinstance(error, TimeoutError) else quoted(getattr(cause, "strerror", None) or cause)
    )
    if isinstance(error, exceptions.ConnectTimeoutError):  # the base of every failure to connect
        return TryLater(f"cannot reach {host}: {reason}")
    if isinstance(error, exceptions.LocationValueError):
        return BadReply(f"{quoted(host)} is not a host name")
    return ReplyLost(f"the connection to {host} failed: {reason}")
