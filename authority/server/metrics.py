"""Prometheus metrics, on a listener of their own. No label holds text from a client."""

import contextlib
from collections.abc import Iterator

from ..context import Authority
from ..errors import UsageError


class Metrics:
    def __init__(self, ca: Authority) -> None:
        from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

        from .device_counts import DeviceCounts

        self.registry = registry = CollectorRegistry()
        self._requests = Counter(
            "pkenroll_ca_requests", "Requests answered", ["route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "pkenroll_ca_request_seconds", "Time to answer", ["route"], registry=registry
        )
        expiry = Gauge(
            "pkenroll_ca_issuer_expiry_seconds", "When the issuing certificate ends", registry=registry
        )
        expiry.set_function(lambda: ca.issuers.chain(ca.issuers.newest()).not_after)
        registry.register(DeviceCounts(ca))

    def answered(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, str(status)).inc()
        self._seconds.labels(route).observe(seconds)


@contextlib.contextmanager
def exporting(ca: Authority) -> Iterator[Metrics | None]:
    if ca.settings.metrics is None:
        yield None
        return
    from prometheus_client import start_http_server

    metrics = Metrics(ca)
    host, port = ca.settings.metrics
    try:
        server, _thread = start_http_server(port, host, metrics.registry)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot serve metrics on {host}, port {port}: {error}.\nChange `metrics`") from None
    try:
        yield metrics
    finally:
        server.shutdown()
        server.server_close()
