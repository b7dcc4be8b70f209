"""The [email] section."""

import re
from dataclasses import dataclass, fields
from pathlib import Path

from hsm.userfiles.settings import Table

from ..errors import UsageError
from ..pki.identifiers import parse_id

_RELAY_TLS = ("starttls", "tls", "none")


@dataclass(frozen=True)
class Email:
    """Each limit is for 24 hours, and for all replicas together."""

    domains: tuple[str, ...]
    sender: str
    relay: tuple[str, int]
    relay_tls: str
    relay_trust: Path | None
    relay_user: str
    relay_password_file: Path | None
    dkim_key: Path
    dkim_selector: str
    mails_per_address: int
    mails_per_account: int
    mails_per_day: int

    @property
    def sender_domain(self) -> str:
        return self.sender.partition("@")[2]

    def allows(self, address: str) -> bool:
        host = address.partition("@")[2]
        return any(host.endswith(each[1:]) if each[0] == "*" else host == each for each in self.domains)


def read_email(top: Table) -> Email:
    table = top.table("email", (each.name for each in fields(Email)))
    domains = [text.removeprefix("@") for text in table.texts("domains")]
    (sender,) = _values(table, "sender", "email", [table.text("sender")], "a bare address")
    if not re.fullmatch("[^+]{1,47}", sender.partition("@")[0]):
        raise table.error("sender", "must leave room for a tag: no +, and at most 47 characters before the @")
    relay, user = table.address("relay"), table.text("relay_user", "")
    is_local = bool(re.fullmatch(r"localhost|::1|127(\.[0-9]+){3}", relay[0]))
    usual = "tls" if relay[1] == 465 else "none" if is_local else "starttls"
    tls = table.choice("relay_tls", _RELAY_TLS, usual)
    if bool(user) != ("relay_password_file" in table) or not user.isascii():
        raise table.error("relay_user", "and relay_password_file go together, and are in ASCII")
    if user and tls == "none" and not is_local:
        raise table.error("relay_tls", "cannot be none: the password would cross the network in the clear")
    selector = table.text("dkim_selector", "pkenroll")
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9-]{0,62}", selector):
        raise table.error("dkim_selector", "must be one label of a DNS name")
    return Email(
        _values(table, "domains", "dns", domains, 'a list such as ["plant.example", "*.plant.example"]'),
        sender,
        relay,
        tls,
        table.path("relay_trust") if "relay_trust" in table else None,
        user,
        table.path("relay_password_file") if user else None,
        table.path("dkim_key", "dkim.key"),
        selector,
        table.integer("mails_per_address", 10, 1),
        table.integer("mails_per_account", 50, 1),
        table.integer("mails_per_day", 1000, 1),
    )


def _values(table: Table, key: str, kind: str, texts: list[str], example: str) -> tuple[str, ...]:
    try:
        if texts:
            return tuple(parse_id(f"{kind}:{text}").value for text in texts)
    except UsageError:
        pass
    raise table.error(key, f"must be {example}")
