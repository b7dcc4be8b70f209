"""Waiting for the CA, as long as it asks and no longer than the caller allows."""

from ..errors import TryLater
from .replies import member

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable

    from .account import Account
    from .replies import Json, Response

_FIRST_PAUSE = 0.01
_LONGEST_PAUSE = 5


class Poller:
    """`patience` is the seconds that one order may spend waiting in this run."""

    def __init__(self, account: "Account", patience: float) -> None:
        self._account = account
        self._patience = patience

    async def until_not(
        self,
        statuses: "tuple[str, ...]",
        url: str,
        response: "Response | None" = None,
        why: "Callable[[], Awaitable[str]] | None" = None,
    ) -> "Json":
        """Before each long pause, `why` says what the CA gives as the reason so far, or raises."""
        session = self._account.session
        pause = _FIRST_PAUSE
        while True:
            response = response or await self._account.post("the CA did not show the order", url)
            resource = response.json()
            if member(resource, "status", str) not in statuses:
                return resource
            asked = session.retry_after(response)
            reason = await why() if why and (asked or pause) >= 1 else ""
            self._patience -= asked or pause
            if self._patience < 0:
                still = f"the order is still {resource['status']} at the CA" + (reason and ": " + reason)
                raise TryLater(still + ".\nA later run resumes it", asked)
            await session.clock.sleep(asked or pause)
            pause, response = min(pause * 2, _LONGEST_PAUSE), None
