"""The only way out to the network: the operator's resolver, the operator's networks, and one deadline."""

import contextlib
import http.client
import io
import ipaddress
import socket
import ssl
import threading
import time
import urllib.parse
from collections.abc import Iterator
from typing import Any, cast

import dns.exception
import dns.resolver

from ..errors import Problem
from ..settings import Validation

MAX_ADDRESSES = 4
MAX_REDIRECTS = 5
MAX_RECORDS = 100
# The longest answer is an SLH-DSA proof of 66,475 characters.
MAX_BODY_BYTES = 72 * 1024
MAX_REPLY_BYTES = 2 * MAX_BODY_BYTES

_REDIRECTS = (301, 302, 303, 307, 308)
_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class Network:
    """One validation's use of the network. No problem quotes what a peer sent."""

    def __init__(self, settings: Validation) -> None:
        self.settings = settings
        self._deadline = time.monotonic() + settings.timeout

    def _remaining(self) -> float:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise Problem("connection", f"the validation took more than {self.settings.timeout} s")
        return left

    def records(self, name: str, kind: str) -> list[Any]:
        try:
            resolver = dns.resolver.Resolver(configure=self.settings.resolver is None)
            if self.settings.resolver:
                resolver.nameservers, resolver.port = [self.settings.resolver[0]], self.settings.resolver[1]
            return list(resolver.resolve(f"{name}.", kind, lifetime=self._remaining()))[:MAX_RECORDS]
        except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
            return []
        except (dns.exception.DNSException, OSError) as error:
            raise Problem("dns", f"the {kind} lookup for {name} failed: {type(error).__name__}") from None

    def _addresses(self, host: str) -> list[_Address]:
        with contextlib.suppress(ValueError):
            return [ipaddress.ip_address(host)]
        if self.settings.resolver:
            versions = {network.version for network in self.settings.networks}
            kinds = [kind for kind, version in (("A", 4), ("AAAA", 6)) if version in versions]
            found = [record.address for kind in kinds for record in self.records(host, kind)]
        else:
            try:
                found = [entry[4][0] for entry in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
            except (OSError, UnicodeError):
                found = []
        if not found:
            raise Problem("dns", f"{host} has no address that this CA can use")
        return list(map(ipaddress.ip_address, found))

    def _is_allowed(self, address: _Address) -> bool:
        # The kernel would take these two for another address than the one that was checked.
        if address.is_unspecified or getattr(address, "ipv4_mapped", None):
            return False
        return any(address in network for network in self.settings.networks)

    def _dial(self, host: str, port: int) -> socket.socket:
        """Connects to the very address that was checked, so a second lookup cannot redirect it."""
        allowed = list(filter(self._is_allowed, self._addresses(host)))[:MAX_ADDRESSES]
        reason = "it is outside the networks that this CA may reach"
        for tried, address in enumerate(allowed):
            try:
                return socket.create_connection(
                    (str(address), port), self._remaining() / (len(allowed) - tried)
                )
            except OSError as error:
                reason = error.strerror or "no answer"
        raise Problem("connection", f"cannot connect to {host} on port {port}: {reason}")

    @contextlib.contextmanager
    def connection(self, host: str, port: int) -> Iterator[socket.socket]:
        """A socket that is cut at the deadline, however slowly its peer drips bytes."""
        with self._dial(host, port) as stream, stream.dup() as handle:
            stream.settimeout(self._remaining())
            guard = threading.Timer(self._remaining(), _cut, [handle])
            guard.start()
            try:
                yield stream
            except (OSError, ValueError, http.client.HTTPException) as error:
                self._remaining()
                kind = "tls" if isinstance(error, ssl.SSLError) else "connection"
                raise Problem(kind, f"the exchange with {host} failed: {type(error).__name__}") from None
            finally:
                guard.cancel()
                guard.join()
        self._remaining()

    def get(self, host: str, path: str, same_host: bool = False) -> bytes:
        """The body at http://host/path. Each redirect is resolved and checked afresh."""
        url = f"http://[{host}]{path}" if ":" in host else f"http://{host}{path}"
        for _ in range(MAX_REDIRECTS + 1):
            location, body = self._get_once(urllib.parse.urlsplit(url))
            if location is None:
                return body
            url = self._redirected(url, location, host if same_host else None)
        raise Problem("connection", f"{host} redirects more than {MAX_REDIRECTS} times")

    def _port(self, scheme: str) -> int:
        return self.settings.tls_port if scheme == "https" else self.settings.http_port

    def _redirected(self, url: str, location: str, only_host: str | None) -> str:
        try:
            target = urllib.parse.urlsplit(urllib.parse.urljoin(url, location))
            usual = {"http": 80, "https": 443}[target.scheme]
            if not target.hostname or "@" in target.netloc or not location.isascii():
                raise ValueError
            target.hostname.encode("idna")
            if target.port not in (None, usual, self._port(target.scheme)):
                raise ValueError
        except (ValueError, KeyError):
            raise Problem("connection", "a redirect must go to http or https, on its usual port") from None
        if only_host not in (None, target.hostname):
            raise Problem("connection", "this proof may not be redirected to another host")
        return target.geturl()

    def _get_once(self, url: urllib.parse.SplitResult) -> tuple[str | None, bytes]:
        host = url.hostname or ""
        with contextlib.ExitStack() as stack:
            stream = stack.enter_context(self.connection(host, self._port(url.scheme)))
            client = http.client.HTTPConnection(host)
            client.sock = stack.enter_context(handshake(stream, host)) if url.scheme == "https" else stream
            path = urllib.parse.urlunsplit(("", "", url.path or "/", url.query, ""))
            client.request(
                "GET", path, headers={"Host": url.netloc, "User-Agent": "pkenroll", "Accept": "*/*"}
            )
            response = stack.enter_context(
                http.client.HTTPResponse(cast(socket.socket, _Metered(client.sock)))
            )
            response.begin()
            if response.status in _REDIRECTS and response.getheader("Location"):
                return response.getheader("Location"), b""
            if response.status != 200:
                raise Problem("unauthorized", f"{host} answered the challenge with HTTP {response.status}")
            return None, bounded(response.read(MAX_BODY_BYTES + 1))


class _Metered(io.RawIOBase):
    """A socket, to http.client, which by itself reads megabytes of headers, and some chunks without end."""

    def __init__(self, stream: socket.socket) -> None:
        self._stream = stream
        self._left = MAX_REPLY_BYTES

    def makefile(self, _mode: str) -> io.BufferedReader:
        return io.BufferedReader(self)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._stream.recv_into(buffer)
        self._left -= count
        if self._left < 0:
            raise Problem("incorrectResponse", f"the reply is longer than {MAX_REPLY_BYTES} bytes")
        return count


def bounded(body: bytes) -> bytes:
    if len(body) > MAX_BODY_BYTES:
        raise Problem("incorrectResponse", f"the answer is longer than {MAX_BODY_BYTES} bytes")
    return body


def handshake(stream: socket.socket, name: str, protocol: str | None = None) -> ssl.SSLSocket:
    """The peer has no certificate worth checking yet: what it answers is the proof."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if protocol:
        context.set_alpn_protocols([protocol])
    secured = context.wrap_socket(stream, server_hostname=name)
    if secured.selected_alpn_protocol() != protocol:
        secured.close()
        raise Problem("tls", f"{name} did not agree to the ALPN protocol {protocol}")
    return secured


def _cut(handle: socket.socket) -> None:
    with contextlib.suppress(OSError):
        handle.shutdown(socket.SHUT_RDWR)
