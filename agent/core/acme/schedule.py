"""When to renew and when to try again. All times are whole seconds.

Jitter comes from a hash of the certificate, so a fleet spreads out, and every gateway and every run picks
the same moment without storing it.
"""

from hashlib import sha256

from ..errors import EnrollError
from ..timestamps import from_rfc3339
from .replies import member

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..holder.certificate import Certificate
    from .session import Session

FIRST_RETRY = 60
LONGEST_RETRY = 6 * 3600
SHORTEST_CHECK = 15
LONGEST_CHECK = 24 * 3600
CHECKS_PER_LIFETIME = 30


def jitter(seed: bytes, span: int) -> int:
    """From 0 to `span`."""
    return span * int.from_bytes(sha256(seed).digest()[:3], "big") >> 24


def renewal_time(
    certificate: "Certificate", window: "tuple[int, int] | None", received: "int | None" = None
) -> int:
    """A moment in the CA's window, else between 60% and 70% of the lifetime.

    `received` is when the certificate arrived, if known. It keeps a backdated certificate, or a window that
    is always past, from causing one renewal after another.
    """
    start = max(certificate.not_before, min(received or 0, certificate.not_after))
    lifetime = certificate.not_after - start
    begin, end = window or (start + lifetime * 6 // 10, start + lifetime * 7 // 10)
    moment = begin + jitter(certificate.serial, end - begin)
    if received:
        moment = max(moment, start + min(lifetime // 20, 3600))
    return min(moment, certificate.not_after - lifetime // 20)


def check_interval(lifetime: int) -> int:
    """The longest wait between two looks at a certificate, or two tries."""
    return max(SHORTEST_CHECK, min(lifetime // CHECKS_PER_LIFETIME, LONGEST_RETRY))


def retry_delay(failures: int, lifetime: "int | None", seed: bytes, asked: int = 0) -> int:
    """Doubles with each failure, up to a small share of the lifetime; never less than the CA asked for.

    That bound doubles after each lifetime's worth of failures, or a device with a ten-minute certificate
    would ask a CA that refuses it four times a minute for years.
    """
    longest = check_interval(lifetime) if lifetime else LONGEST_RETRY
    longest <<= min(failures // CHECKS_PER_LIFETIME, 12)
    delay = min(FIRST_RETRY << min(failures - 1, 12), longest, LONGEST_RETRY)
    return asked + delay // 2 + jitter(seed + str(failures).encode(), delay // 2)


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
