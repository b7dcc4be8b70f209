"""The three ways that a CA writes a time, as whole seconds since 1970. Each raises ValueError.

Boards differ in their epoch and have short floats, so this uses neither `time` nor floats.
"""

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def _seconds(digits: str) -> int:
    """From YYYYMMDDhhmmss."""
    if len(digits) != 14 or digits.strip("0123456789"):
        raise ValueError("not a time")
    year = int(digits[:4])
    month, day, hour, minute, second = [int(digits[i : i + 2]) for i in range(4, 14, 2)]
    if not (1 <= month <= 12 and 1 <= day <= 31 and hour < 24 and minute < 60 and second <= 60):
        raise ValueError("not a time")
    if month < 3:  # count from March, so that the leap day comes last
        year, month = year - 1, month + 12
    days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day - 719469
    return ((days * 24 + hour) * 60 + minute) * 60 + second


def from_rfc3339(text: str) -> int:
    zone = text[19:].lstrip(".0123456789")
    moment = _seconds(text[:4] + text[5:7] + text[8:10] + text[11:13] + text[14:16] + text[17:19])
    if zone in ("Z", "z"):
        return moment
    if len(zone) != 6 or zone[0] not in "+-":
        raise ValueError("not a time")
    offset = _seconds("19700101" + zone[1:3] + zone[4:] + "00")
    return moment - offset if zone[0] == "+" else moment + offset


def from_http_date(text: str) -> int:
    _, day, month, year, clock, _ = text.split()
    return _seconds(f"{year}{_MONTHS.index(month) + 1:02}{day}" + clock.replace(":", ""))


def from_x509(element: bytes) -> int:
    """From a DER UTCTime or GeneralizedTime."""
    digits = element[2:-1].decode()
    return _seconds(digits if len(digits) != 12 else ("20" if digits < "50" else "19") + digits)
