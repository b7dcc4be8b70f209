"""The gateway's settings file."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import board_configs
from agent.core.errors import ConfigError, Refused
from agent.core.holder.dialects import DIALECTS
from agent.core.holder.order import check_options
from agent.host.names import read_invitation
from agent.host.options import parse_contacts, parse_url
from agent.host.state.settings import Settings as OrderSettings
from hsm.backends import is_token
from hsm.userfiles.pem import read_certificates
from hsm.userfiles.settings import Table

from .fleet import fleet_id, read_secret
from .transport.lines import SerialOptions

OWN_NAME = "{name}"  # in accept_name, each DNS name of the device

_KEYS = (
    *("ca", "trust", "roots", "account_key", "eab_kid", "eab_key_file", "agree_tos", "contact"),
    *("proof", "profile", "preferred_root", "accept_name", "webroot", "dns_hook", "dns_resolver", "dns_wait"),
    *("fleet_secrets", "blocked", "listen", "serial", "max_orders", "max_connections", "status_socket"),
)
_SERIAL_KEYS = ("ports", "board", "baud", "dtr", "rts")


@dataclass(frozen=True)
class Settings:
    order: OrderSettings  # the CA, and what is asked of it; each device adds its identifiers and key type
    trust: list[bytes]
    roots: list[bytes]
    accept_names: list[str]
    account_key: str
    invitation: tuple[str, bytes] | None = field(repr=False)
    agree_tos: bool
    contacts: list[str]
    fleets: dict[bytes, bytes] = field(repr=False)
    blocked: Path | None
    listen: tuple[str, int] | None
    ports: dict[str, SerialOptions]  # by glob or URL
    max_orders: int
    max_connections: int
    status_socket: Path


def read_settings(file: Path) -> Settings:
    table = Table.read(file.absolute(), _KEYS)
    order = _order(table)
    trust = read_certificates(_file(table, "trust")) if "trust" in table else []
    if not trust and "roots" not in table:
        raise table.error(
            "trust", "is missing.\nName the CA's roots, which every device's chain must lead to"
        )
    settings = Settings(
        order,
        trust,
        roots=read_certificates(_file(table, "roots")) if "roots" in table else trust,
        accept_names=_accept_names(table),
        account_key=_account_key(table),
        invitation=_invitation(table),
        agree_tos=table.flag("agree_tos", False),
        contacts=parse_contacts(table.texts("contact", [])),
        fleets=_fleets(table),
        blocked=_file(table, "blocked") if "blocked" in table else None,
        listen=table.address("listen") if "listen" in table else None,
        ports=_ports(table),
        max_orders=table.integer("max_orders", 16, 1, 256),
        max_connections=table.integer("max_connections", 20_000, 1, 1_000_000),
        status_socket=_status_socket(table),
    )
    if not settings.listen and not settings.ports:
        raise table.error("listen", "is missing, and there is no [serial.NAME]: no device could reach it")
    return settings


def read_status_socket(file: Path) -> Path:
    """That one setting, without opening any file that the others name."""
    return _status_socket(Table.read(file.absolute(), _KEYS))


def _status_socket(table: Table) -> Path:
    """The folder of the account key is the one that a gateway is likely to be able to write to."""
    if "status_socket" in table:
        return _file(table, "status_socket")
    key = _account_key(table)
    folder = Path(key).parent if os.path.isabs(key) else table.file.parent
    return folder / f"{table.file.resolve().stem}.sock"


def _file(table: Table, key: str, name: str | None = None) -> Path:
    """The file that the setting names, or `name` if that is one of several there."""
    name = table.text(key) if name is None else name
    if not name:
        raise table.error(key, "is empty.\nName a file, or remove the setting")
    if os.path.isdir(path := _beside(table, name)):
        raise table.error(key, f"names a folder, {path}.\nName a file")
    return path


def _order(table: Table) -> OrderSettings:
    optional = {key: table.text(key) for key in ("profile", "preferred_root", "dns_hook") if key in table}
    try:
        url = parse_url(table.text("ca"))
        check_options(optional.get("profile"), None)
    except (ConfigError, Refused) as error:
        raise ConfigError(f"{table.file}: {error}") from None
    if "webroot" in table and "dns_hook" in table:
        raise table.error("webroot", "and dns_hook are both set; choose one")
    if "webroot" in table and not table.path("webroot").is_dir():
        raise table.error("webroot", "is not a folder")
    if "dns_resolver" in table:
        table.address("dns_resolver")
    return OrderSettings(
        url,
        ids=[],
        key_type="",
        proof=table.choice("proof", ("auto", *DIALECTS), "auto"),
        profile=optional.get("profile"),
        preferred_root=optional.get("preferred_root"),
        webroot=str(table.path("webroot")) if "webroot" in table else None,
        dns_hook=optional.get("dns_hook"),
        dns_resolver=table.text("dns_resolver", "") or None,
        dns_wait=table.duration("dns_wait", "5m"),
    )


def _accept_names(table: Table) -> list[str]:
    """Only names below a device's own, because any other would let each device pass for its holder."""
    forms = [form.lower() for form in table.texts("accept_name", [])]
    if not all(re.fullmatch(rf"([a-z0-9_-]{{1,63}}\.)+{re.escape(OWN_NAME)}", form) for form in forms):
        raise table.error(
            "accept_name", f'must be like "www.{OWN_NAME}", where {OWN_NAME} is a device\'s own'
        )
    return forms


def _account_key(table: Table) -> str:
    text = table.text("account_key", "account.pem")
    is_uri = is_token(text) or text.lower().startswith("tpm:")
    return text if is_uri else str(_file(table, "account_key", text))


def _invitation(table: Table) -> tuple[str, bytes] | None:
    if "eab_key_file" not in table and "eab_kid" not in table:
        return None
    return read_invitation(_file(table, "eab_key_file"), table.text("eab_kid", ""))


def _fleets(table: Table) -> dict[bytes, bytes]:
    secrets = {read_secret(_file(table, "fleet_secrets", name)) for name in table.texts("fleet_secrets")}
    fleets = {fleet_id(secret): secret for secret in secrets}
    if not secrets or len(fleets) != len(secrets):
        raise table.error("fleet_secrets", "must name at least one file, and no two secrets with the same id")
    return fleets


def _beside(table: Table, name: str) -> Path:
    return table.file.parent / os.path.expanduser(name)


def _ports(table: Table) -> dict[str, SerialOptions]:
    ports = {}
    for section in table.tables("serial", _SERIAL_KEYS).values():
        usual = _usual(section)
        options = SerialOptions(
            section.integer("baud", usual.baud, 300, 12_000_000),
            section.flag("dtr", usual.dtr),
            section.flag("rts", usual.rts),
        )
        for pattern in section.texts("ports"):
            if not pattern:
                raise section.error("ports", "has an empty entry.\nName a port, such as /dev/ttyACM0")
            ports[pattern if "://" in pattern else str(_beside(table, pattern))] = options
    return ports


def _usual(section: Table) -> SerialOptions:
    """A board's own speed and control lines."""
    if "board" not in section:
        return SerialOptions()
    name = section.text("board")
    board = board_configs.load(str(section.path("board")) if name.lower().endswith(".toml") else name)
    return SerialOptions(board.baud, board.dtr, board.rts)
