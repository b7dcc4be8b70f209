"""From the options of `board flash` to what is put on the board. Files are read before it is touched."""

import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from agent.boards import Features, mbedtls, relayed_settings, standalone_settings
from agent.boards.bundle import board_key_types
from agent.boards.factory import factory_settings
from agent.boards.flash import Provisioning
from agent.core.errors import ConfigError, EnrollError
from agent.host.names import parse_identifiers, read_invitation
from board_configs import Board
from hsm.userfiles.pem import read_certificates
from hsm.userfiles.settings import parse_address
from hsm.userfiles.text import read_text

from . import output
from .certifier import open_certifier

_Given = dict[str, Any]
_Settings = Callable[[str, list[str]], dict[str, Any]]  # from the serial and the identifiers

_ONLY_FOR = {
    "relayed": ("fleet_secret", "gateway", "uart"),
    "standalone": ("eab_kid", "eab_key_file", "agree_tos", "profile", "ntp", "http_01"),
}
_REQUIRED = {"relayed": ("id", "fleet_secret"), "standalone": ("id", "ca", "trust")}
_NEEDS = {
    "wifi_password_file": "wifi",
    "eab_kid": "eab_key_file",
    "replace": "attest",
    "ca_dir": "attest",
    "station_file": "attest",
    "factory_key": "factory_chain",
    "factory_chain": "factory_key",
}
_UART_NAMES = {"tx": "tx", "rx": "rx", "baud": "baudrate", "baudrate": "baudrate"}
_NTP_PORT = 123


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check(role: str, given: _Given) -> None:
    for other, names in _ONLY_FOR.items():
        for name in names:
            if given[name] and other != role:
                raise click.UsageError(f"{_flag(name)} is for --role {other}")
    if role == "relayed" and (given["ca"] or given["trust"]) and not given["attest"]:
        raise click.UsageError("--ca and --trust are for --role standalone, or for --attest")
    for name in _REQUIRED[role]:
        if not given[name]:
            raise click.UsageError(f"a {role} board needs {_flag(name)}")
    for name, needed in _NEEDS.items():
        if given[name] and not given[needed]:
            raise click.UsageError(f"{_flag(name)} needs {_flag(needed)}")
    for name, value in given.items():
        if isinstance(value, str) and re.search("[\ud800-\udfff]", value):
            raise click.UsageError(f"{_flag(name)} is not UTF-8 text")
    if given["gateway"] and given["uart"]:
        raise click.UsageError("give --gateway or --uart, not both")


def provisioning_from(board: Board, given: _Given) -> Provisioning | None:
    """None if no setting is given."""
    if not any(given.values()):
        return None
    role = given["role"] or "relayed"
    _check(role, given)
    link = "https" if role == "standalone" else "tcp" if given["gateway"] else "serial"
    more = frozenset(name.replace("_", "-") for name in ("http_01", "ntp") if given[name])
    if given["attest"] and given["factory_key"]:
        raise click.UsageError("give --attest or --factory-key, not both")
    factory = factory_settings(given["factory_key"], given["factory_chain"]) if given["factory_key"] else {}
    features = Features(given["key_type"] or "p256", link, given["attest"] or bool(factory), more)
    wifi = _wifi(given, "wifi" in features.parts(board))
    for_role = (_standalone if role == "standalone" else _relayed)(board, features.key_type, given)

    def settings(serial: str) -> dict[str, Any]:
        identifiers = parse_identifiers(text.replace("{serial}", serial) for text in given["id"])
        return for_role(serial, identifiers) | {"wifi": wifi} | factory

    certify = None
    if given["attest"]:
        certifier = open_certifier(given["ca_dir"], given["ca"], given["trust"], given["station_file"])
        certify = partial(certifier, replace=given["replace"])
    serial = given["serial"] and given["serial"].strip()
    return Provisioning(features, settings, serial, certify, _issuers(given["ca_dir"]), not given["key_type"])


def _issuers(ca_dir: Path | None) -> list[bytes]:
    if ca_dir:
        from authority.pki.issuers import Issuers

        with suppress(OSError):  # certifying will say what is wrong with the folder
            issuers = Issuers(ca_dir)
            return [each.der for each in issuers.chain(issuers.newest()).sent(int(time.time()))]
    return []


def _relayed(board: Board, key_type: str | tuple[str, ...], given: _Given) -> _Settings:
    from agent.gateway.fleet import credential, read_secret

    secret = read_secret(given["fleet_secret"])
    gateway = _address(given["gateway"].strip().removeprefix("tcp://")) if given["gateway"] else None
    uart = _uart(given["uart"], board.baud) if given["uart"] else None

    def settings(serial: str, identifiers: list[str]) -> dict[str, Any]:
        identity, key = credential(secret, serial, identifiers)
        return relayed_settings(identifiers, key_type, identity, key, gateway, uart, board.buffer)

    return settings


def _standalone(board: Board, key_type: str | tuple[str, ...], given: _Given) -> _Settings:
    from agent.device.https import split_url

    url = given["ca"].strip()
    try:
        split_url(url)
    except EnrollError as error:
        raise ConfigError(f"{error}\nWrite https://HOST[:PORT]/PATH, in ASCII") from None
    roots = read_certificates(given["trust"])
    if "p256" in board_key_types(key_type) and not given["ca_dir"]:
        _warn_of_unusable_root(roots)
    invitation = read_invitation(given["eab_key_file"], given["eab_kid"]) if given["eab_key_file"] else None
    options = {
        "agree_tos": given["agree_tos"],
        "profile": given["profile"],
        "ntp": _address(given["ntp"], _NTP_PORT) if given["ntp"] else None,
        "http_01": _address(given["http_01"]) if given["http_01"] else None,
        "reserve": board.tls_reserve,
    }
    return lambda _, ids: standalone_settings(ids, key_type, url, roots, invitation, **options)


def _warn_of_unusable_root(roots: list[bytes]) -> None:
    """The roots are all that is known of the chain that this CA will issue."""
    with suppress(ValueError):  # making the settings reports it
        if reason := next(filter(None, map(mbedtls.objection, roots)), None):
            output.note(
                f"warning: one of the roots {reason}. If the board's chain is like it, mbedTLS cannot "
                "parse the chain, and device.tls_context will not work."
            )


def _address(text: str, port: int | None = None) -> tuple[str, int]:
    text = text.strip()
    found = parse_address(f"{text}:{port}" if port and not re.search(r":[0-9]+$", text) else text)
    if not found[1] or not re.fullmatch(r"[A-Za-z0-9._:-]{1,253}", found[0]):
        raise ConfigError(f"{text!r} is not an address that a board can use.\nWrite HOST:PORT, in ASCII")
    return found


def _uart(text: str, baud: int) -> dict[str, int]:
    first, *rest = "".join(text.lower().split()).split(",")
    pairs = [("id", first.removeprefix("uart"))]
    pairs += [(_UART_NAMES.get(name, ""), value) for name, _, value in (part.partition("=") for part in rest)]
    if not all(name and re.fullmatch("[0-9]{1,8}", value) for name, value in pairs):
        raise ConfigError(
            f"{text!r} is not a UART.\nWrite its number and any of tx, rx and baud: 1,tx=4,rx=5"
        )
    return {"baudrate": baud} | {name: int(value) for name, value in pairs}


def _wifi(given: _Given, usable: bool) -> tuple[str, str] | None:
    name, file = given["wifi"], given["wifi_password_file"]
    if not name:
        return None
    if not usable:
        raise click.UsageError("--wifi is for a board with Wi-Fi, with --gateway or --role standalone")
    # Spaces are legal in a Wi-Fi password, even at its ends.
    password = "\n".join(line for line in read_text(file).split("\n") if line.strip()) if file else ""
    if len(name.encode()) > 32:
        raise ConfigError("the name of a Wi-Fi network has at most 32 bytes")
    if file and ("\n" in password or not 8 <= len(password.encode()) <= 64):
        raise ConfigError(f"{file} does not hold a Wi-Fi password: one line of 8 to 64 characters")
    if password != password.strip():
        output.note(f"warning: the password in {file} begins or ends with a space, which is kept")
    return name, password
