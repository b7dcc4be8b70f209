"""A device whose clock is a little slow must be able to use its certificate at once."""

MAX_BACKDATE = 60
BACKDATE_DIVISOR = 20  # of a short lifetime


def backdate(lifetime: int) -> int:
    return min(MAX_BACKDATE, lifetime // BACKDATE_DIVISOR)


def time_of_issue(not_before: int, not_after: int) -> int:
    return not_before + backdate(not_after - not_before)
