"""A device whose clock is a little slow must be able to use its certificate at once."""

MAX_BACKDATE = 60


def backdate(lifetime: int) -> int:
    return min(MAX_BACKDATE, lifetime // 20)


def time_of_issue(not_before: int, not_after: int) -> int:
    return not_before + backdate(not_after - not_before)
