"""The [page] section."""

from dataclasses import dataclass, fields
from pathlib import Path

from hsm.userfiles.settings import Table

from ..errors import UsageError
from ..pki.identifiers import Identifier
from .endpoint import parse_hosts


@dataclass(frozen=True)
class Page:
    """`hosts` are further names by which browsers reach it, such as a proxy's."""

    listen: tuple[str, int]
    password_file: Path | None
    hosts: tuple[Identifier, ...]


def read_page(top: Table) -> Page:
    table = top.table("page", (each.name for each in fields(Page)))
    try:
        hosts = parse_hosts(texts) if (texts := table.texts("hosts", [])) else ()
    except UsageError as error:
        raise table.error("hosts", f"is wrong: {error}") from None
    password_file = table.path("password_file") if "password_file" in table else None
    return Page(table.address("listen", "127.0.0.1:8444"), password_file, hosts)
