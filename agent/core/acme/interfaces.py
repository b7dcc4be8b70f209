"""What the flow is given to reach the network with. Only type checkers import this module."""

from typing import Protocol

from .replies import Response


class Http(Protocol):
    async def request(self, method: str, url: str, body: bytes | None = None) -> Response:
        """One exchange over verified HTTPS; a body is `application/jose+json`. No redirect is followed.

        Raises `replies.ReplyLost` if the request may have arrived, and `TryLater` if it did not.
        """


class Solver(Protocol):
    """Publishes answers where the CA will look for them."""

    challenge: str  # http-01, dns-01 or tls-alpn-01

    async def present(self, identifier: tuple[str, str], token: str, key_authorization: str) -> None: ...

    async def deliver(self, identifier: tuple[str, str], token: str, proof: str) -> None:
        """Publish a proof of the -05 form in the same place."""

    async def ready(self) -> None:
        """Return once everything published can be seen."""

    async def clean_up(self) -> None:
        """Withdraw everything. Called after success and failure; never raises."""
