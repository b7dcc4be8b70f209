"""The renewal decision, as a table."""

from types import SimpleNamespace

import pytest

from agent.core.acme.schedule import History, decide

HOUR, DAY = 3600, 86400
T = 1_800_000_000
LIVE = SimpleNamespace(not_before=T, not_after=T + 100 * DAY, serial=b"1")
PAST = (T - 2 * DAY, T - DAY)
FUTURE = (T + 90 * DAY, T + 91 * DAY)
DUE = (0, 0)
USUAL = (6 * HOUR, 6 * HOUR)

# situation: certificate, the CA's time, history, the CA's window, the shortest and longest right wait
TABLE = {
    "no certificate": (None, T, History(), None, DUE),
    "fresh": (LIVE, T, History(T), None, USUAL),
    "before 60% of the lifetime": (LIVE, T + 59 * DAY, History(T), None, USUAL),
    "after 70% of the lifetime": (LIVE, T + 70 * DAY, History(T), None, DUE),
    "expired": (LIVE, T + 101 * DAY, History(T), None, DUE),
    "a window yet to open": (LIVE, T + 80 * DAY, History(T), FUTURE, USUAL),
    "a window that has closed": (LIVE, T + 91 * DAY, History(T), FUTURE, DUE),
    "a window about to open": (LIVE, T, History(T), (T + 100, T + 200), (100, 200)),
    "a window after the end": (LIVE, T + 95 * DAY, History(T), (T + 200 * DAY, T + 201 * DAY), DUE),
    "backdated, and just arrived": (LIVE, T + 75 * DAY, History(T + 75 * DAY), None, USUAL),
    "revoked in its first hour": (LIVE, T + 60, History(T), PAST, DUE),
    "a window that is always past": (LIVE, T + 60, History(T, True), PAST, (HOUR - 60, HOUR - 60)),
    "the same, an hour on": (LIVE, T + HOUR, History(T, True), PAST, DUE),
    "starts within the hour": (LIVE, T - HOUR, History(T), None, USUAL),
    "issued while the CA's clock was ahead": (LIVE, T - HOUR - 1, History(T), None, DUE),
    "starts in the future, arrival unknown": (LIVE, T - HOUR - 1, History(), None, DUE),
    "postdated on purpose": (LIVE, T - DAY, History(T - DAY), None, USUAL),
    "postdated by a clock that was ahead": (LIVE, T - 900 * DAY, History(T - DAY), None, DUE),
    "a first failure": (LIVE, T + 99 * DAY, History(failures=1), None, (30, 60)),
    "a third failure": (None, T, History(failures=3), None, (120, 240)),
    "many failures": (LIVE, T, History(failures=29), None, (3 * HOUR, 6 * HOUR)),
    "a Retry-After": (LIVE, T, History(failures=1, retry_after=DAY), None, (DAY + 30, DAY + 60)),
    "brief trouble": (LIVE, T, History(failures=1, is_brief=True), None, (2, 4)),
}


@pytest.mark.parametrize("situation", TABLE)
def test_the_decision(situation):
    certificate, now, history, window, (shortest, longest) = TABLE[situation]
    decision = decide(certificate, now, history, window)
    assert shortest <= decision.wait <= longest
    assert decision.is_due == (longest == 0)


def test_the_ca_says_when_to_ask_again():
    assert decide(LIVE, T, History(T), FUTURE, again=90).wait == 90


def test_only_a_renewal_in_the_first_half_of_the_lifetime_is_early():
    early = [decide(LIVE, T + days * DAY, History(T), PAST).is_early for days in (0, 49, 51, 101)]
    assert early == [True, True, False, False]
