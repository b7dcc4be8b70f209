"""Identifiers and invitation secrets as people type them."""

import ipaddress
import json
import re
from collections.abc import Iterable
from pathlib import Path

from agent.core import identifiers
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError
from hsm.userfiles.text import read_text

_TYPES = ("dns", "ip", "email", *identifiers.DEVICE_TYPES)

_LABELLED = re.compile(r"([\w-]{1,20})\s*[:=]\s*([^\s=]\S*)")
_TABLE_HEADING = re.compile(r"^\s*Key +Value\s*$", re.MULTILINE)
# Ours, OpenBao's, and those of certbot's options.
_LABELS = {
    **dict.fromkeys(("kid", "id", "eabkid"), "kid"),
    **dict.fromkeys(("key", "eabhmackey"), "key"),
}


def parse_identifier(text: str) -> str:
    """The final `type:value`. A bare value is an address or a DNS name; a serial number is never altered."""
    kind, _, value = text.strip().partition(":")
    kind = kind.strip().lower().replace("_", "-")
    if kind not in _TYPES:
        value = text
        kind = "ip" if _address(text) else "email" if "@" in text else "dns"
    value = value.strip()
    if kind == "ip":
        value = _address(value) or "?" + value
    elif kind == "dns":
        value = _dns_name(value)
    elif kind == "email":
        value = _mailbox(value, text)
    try:
        identifiers.split(f"{kind}:{value}")
    except ConfigError as error:
        raise ConfigError(f"{text[:300]!r} is not an identifier.\n{str(error).splitlines()[-1]}") from None
    return f"{kind}:{value}"


def parse_identifiers(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(map(parse_identifier, texts)))


def _address(text: str) -> str | None:
    try:
        return str(ipaddress.ip_address(text.strip().removeprefix("[").removesuffix("]")))
    except ValueError:
        return None


def _dns_name(text: str) -> str:
    name = text.removesuffix(".")
    if name.isascii():
        # No top-level domain is a number: this is a mistyped address.
        return "?" if name.rpartition(".")[2].isdigit() and "." in name else name.lower()
    import idna

    wildcard = "*." if name.startswith("*.") else ""
    try:
        return wildcard + idna.encode(name.removeprefix(wildcard), uts46=True).decode()
    except idna.IDNAError:
        return name


def _mailbox(text: str, typed: str) -> str:
    local, _, domain = re.sub("(?i)^mailto:", "", text).rpartition("@")
    address = f"{local.lower()}@{_dns_name(domain)}"
    if not local.isascii() or not re.fullmatch(r"\w[\w+'-]*(\.[\w+'-]+)*@[a-z0-9-]+(\.[a-z0-9-]+)+", address):
        raise ConfigError(
            f"{typed[:300]!r} is not an identifier.\n"
            "Write email:NAME@DOMAIN, with only ASCII letters, digits and . _ + ' - in NAME"
        )
    return address


def read_invitation(file: Path, kid: str | None) -> tuple[str, bytes]:
    """The (kid, secret) of an external account binding.

    The file holds the secret alone, in base64url or base64, or both values as a CA prints them: in JSON, or
    each on a line after its label.
    """
    text = read_text(file)
    if fields := _json_fields(text, file) if "{" in text else _labelled_fields(text, file):
        if "key" not in fields or not (kid or fields.get("kid")):
            raise ConfigError(f'{file} is not an invitation: it needs both "kid" and "key"')
        text, kid = fields["key"], kid or fields["kid"]
    secret = decode_secret(text, str(file))
    if not kid:
        raise ConfigError(f"{file} holds only the invitation's key.\nPass its identifier with --eab-kid")
    return kid.strip(), secret


def _json_fields(text: str, file: Path) -> dict[str, str]:
    try:
        document = json.loads(text[text.index("{") : text.rfind("}") + 1])  # whatever was pasted around it
        pairs = document.get("data", document).items()  # OpenBao wraps its replies
        found = _fields([(label, str(value)) for label, value in pairs if type(value) in (str, int)], file)
    except (ValueError, AttributeError, RecursionError):
        found = {}
    if "key" not in found:
        raise ConfigError(f'{file} is not an invitation: JSON with "kid" and "key"')
    return found


def _labelled_fields(text: str, file: Path) -> dict[str, str]:
    if heading := _TABLE_HEADING.search(text):  # OpenBao's
        rows = (line.split() for line in text[heading.end() :].splitlines())
        return _fields([(row[0], row[1]) for row in rows if len(row) == 2], file)
    lines = (_LABELLED.fullmatch(line.strip()) for line in text.splitlines())
    return _fields([(line[1], line[2].strip("\"'")) for line in lines if line], file)


def _fields(pairs: Iterable[tuple[str, str]], file: Path) -> dict[str, str]:
    found: dict[str, str] = {}
    for label, value in pairs:
        field = _LABELS.get(re.sub("[-_]", "", label.lower()))
        if field and found.setdefault(field, value.strip()) != value.strip():
            raise ConfigError(f"{file} holds more than one invitation.\nKeep one in it")
    return found


def decode_secret(text: str, origin: str) -> bytes:
    plain = (
        "".join(line.strip() for line in text.splitlines())
        .strip("\"'")
        .rstrip("=")
        .replace("+", "-")
        .replace("/", "_")
    )
    try:
        secret = b64url_decode(plain)
    except ValueError:
        secret = b""
    if not secret:
        raise ConfigError(f"{origin} does not hold an invitation key: one value in base64url")
    return secret
