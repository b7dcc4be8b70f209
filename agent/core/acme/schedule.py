"""The renewal decision of every role: when to renew and when to try again. Times are whole seconds.

Jitter comes from a hash of the certificate, so a fleet spreads out, and every gateway and every run picks
the same moment without storing it.
"""

from hashlib import sha256

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..holder.certificate import Certificate

FIRST_RETRY = 60
LONGEST_RETRY = 6 * 3600
SHORTEST_CHECK = 15
LONGEST_CHECK = 24 * 3600
CHECKS_PER_LIFETIME = 30
MAX_POSTDATING = 3600  # by which a certificate may start after the CA's present time


class History:
    """What a role remembers about its live certificate, and about its tries for the next one.

    received        the CA's time when the certificate arrived, if known
    follows_early   whether it took the place of one that was renewed early: that decision's `is_early`
    failures        tries that have just failed, in a row
    retry_after     the wait that the CA asked for with the last of them
    is_brief        whether that trouble is likely to pass within seconds
    """

    def __init__(
        self,
        received: "int | None" = None,
        follows_early: bool = False,
        failures: int = 0,
        retry_after: int = 0,
        is_brief: bool = False,
    ) -> None:
        self.received = received
        self.follows_early = follows_early
        self.failures = failures
        self.retry_after = retry_after
        self.is_brief = is_brief


class Decision:
    """Order a certificate if `is_due`, and otherwise look again after `wait`.

    `renew_at` is by the CA's clock. `is_early` says that less than half of the lifetime has been used.
    """

    def __init__(self, wait: int, renew_at: int, is_early: bool = False) -> None:
        self.is_due = not wait
        self.wait = wait
        self.renew_at = renew_at
        self.is_early = is_early


def decide(
    certificate: "Certificate | None",
    now: int,
    history: History,
    window: "tuple[int, int] | None" = None,
    again: int = 0,
    seed: bytes = b"",
) -> Decision:
    """`now` is the CA's time, and `window` and `again` are what `renewal_info.ask_window` gave.

    `seed` is the device's own, and spreads the retries of a fleet.
    """
    lifetime = certificate.not_after - certificate.not_before if certificate else 0
    if history.failures:
        wait = retry_delay(history.failures, lifetime, seed)
        if history.is_brief:
            brief = 1 << min(history.failures, 20)
            wait = min(wait, brief + jitter(seed, brief))
        wait += history.retry_after
        return Decision(wait, now + wait)
    if not certificate:
        return Decision(0, now)
    arrival = history.received or certificate.not_before
    # The CA's clock was ahead and has been put right. One postdated on purpose arrived before its start.
    if now + MAX_POSTDATING < min(certificate.not_before, arrival):
        return Decision(0, now)
    # A revoked certificate is replaced at once, but a window that is always past must not cause a loop.
    renew_at = renewal_time(certificate, window, history.received, history.follows_early)
    wait = max(0, min(again or check_interval(lifetime), renew_at - now))
    return Decision(wait, renew_at, 2 * now < max(arrival, certificate.not_before) + certificate.not_after)


def jitter(seed: bytes, span: int) -> int:
    """From 0 to `span`."""
    return span * int.from_bytes(sha256(seed).digest()[:3], "big") >> 24


def renewal_time(
    certificate: "Certificate",
    window: "tuple[int, int] | None",
    received: "int | None" = None,
    hold_off: bool = True,
) -> int:
    """A moment in the CA's window, else between 60% and 70% of the lifetime.

    `received` is when the certificate arrived, if known. It keeps a backdated certificate from causing one
    renewal after another. With `hold_off`, no window brings the moment into the first hour after that.
    """
    start = max(certificate.not_before, min(received or 0, certificate.not_after))
    lifetime = certificate.not_after - start
    begin, end = window or (start + lifetime * 6 // 10, start + lifetime * 7 // 10)
    moment = begin + jitter(certificate.serial, end - begin)
    if received and hold_off:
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
