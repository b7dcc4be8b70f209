"""Asking the CA when to renew (RFC 9773)."""

from ..errors import EnrollError
from ..timestamps import from_rfc3339
from .replies import member
from .schedule import LONGEST_CHECK, check_interval

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..holder.certificate import Certificate
    from .session import Session


async def ask_window(session: "Session", certificate: "Certificate") -> "tuple[tuple[int, int] | None, int]":
    """The CA's renewal window if it has one (RFC 9773), and the seconds until it should be asked again.

    It raises only if the directory cannot be read. Afterwards `session.now()` is the CA's time.
    """
    session.forget_directory()
    base = (await session.directory()).get("renewalInfo")
    again = check_interval(certificate.not_after - certificate.not_before)
    if (
        not isinstance(base, str)
        or not certificate.identifier
        or (session.now() or 0) > certificate.not_after
    ):
        return None, again
    try:
        response = await session.get("no renewal window", base.rstrip("/") + "/" + certificate.identifier)
        window = response.json().get("suggestedWindow")
        start, end = from_rfc3339(member(window, "start", str)), from_rfc3339(member(window, "end", str))
    except (EnrollError, ValueError):
        return None, again
    asked = session.retry_after(response)
    return (start, end) if start < end else None, max(60, min(asked, LONGEST_CHECK)) if asked else again
