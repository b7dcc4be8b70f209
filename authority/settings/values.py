"""Kinds of value that several sections have."""

import ipaddress
import re
from collections.abc import Iterable

from hsm.userfiles.settings import Table, suggestion

MIN_DURATION = 10
MAX_DURATION = 100 * 365 * 86400
Networks = tuple[ipaddress.IPv4Network | ipaddress.IPv6Network, ...]


def read_networks(table: Table, key: str) -> Networks:
    try:
        return tuple(map(ipaddress.ip_network, table.texts(key, [])))
    except ValueError as error:
        raise table.error(key, f"is wrong: {error}") from None


def read_url(table: Table, key: str, form: str = "https?://.+", example: str = "an http or https URL") -> str:
    url = table.text(key, "")
    if url and not (re.fullmatch(form, url) and re.fullmatch("[!-~]+", url)):
        raise table.error(key, f"must be {example}, in ASCII")
    return url


def read_duration(table: Table, key: str, default: str) -> int:
    seconds = table.duration(key, default)
    if not MIN_DURATION <= seconds <= MAX_DURATION:
        raise table.error(key, f"must be from {MIN_DURATION} seconds to 100 years")
    return seconds


def spelling(table: Table, key: str, word: str, choices: Iterable[str]) -> str:
    def plain(text: str) -> str:
        return re.sub("[-_ ]", "", text.lower())

    for choice in choices:
        if plain(choice) == plain(word):
            return choice
    raise table.error(key, f"cannot hold {word!r}.\n{suggestion(word, choices)}")


def read_choices(table: Table, key: str, choices: Iterable[str], default: list[str]) -> tuple[str, ...]:
    words = table.texts(key, default)
    if default and not words:
        raise table.error(key, "is empty")
    return tuple(dict.fromkeys(spelling(table, key, word, choices) for word in words))


def check_name(top: Table, key: str, name: str) -> None:
    """Of a section such as [profiles.NAME]."""
    if not re.fullmatch("[A-Za-z0-9._-]{1,64}", name):
        raise top.error(key, f"cannot have {name!r}: use up to 64 letters, digits, '.', '_', '-'")
