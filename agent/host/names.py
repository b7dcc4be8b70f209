"""Identifiers and invitation secrets as people type them."""

import ipaddress
import json
from collections.abc import Iterable
from pathlib import Path

from agent.core import identifiers
from agent.core.encoding import b64url_decode
from agent.core.errors import ConfigError
from hsm.userfiles.text import read_text

_TYPES = ("dns", "ip", *identifiers.DEVICE_TYPES)


def parse_identifier(text: str) -> str:
    """The final `type:value`. A bare value is an address or a DNS name; a serial number is never altered."""
    kind, _, value = text.strip().partition(":")
    kind = kind.strip().lower().replace("_", "-")
    if kind not in _TYPES:
        value = text
        kind = "ip" if _address(text) else "dns"
    value = value.strip()
    if kind == "ip":
        value = _address(value) or "?" + value
    elif kind == "dns":
        value = _dns_name(value)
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


def read_invitation(file: Path, kid: str | None) -> tuple[str, bytes]:
    """The (kid, secret) of an external account binding.

    The file holds the secret in base64url or base64, or the JSON that `pkenroll ca invite --json` prints.
    """
    text = read_text(file)
    if "{" in text:  # whatever was pasted around it
        try:
            document = json.loads(text[text.index("{") : text.rfind("}") + 1])
            text, kid = document["key"].strip(), kid or str(document["kid"])
        except (ValueError, KeyError, AttributeError, RecursionError):
            raise ConfigError(f'{file} is not an invitation: JSON with "kid" and "key"') from None
    secret = decode_secret(text, str(file))
    if not kid:
        raise ConfigError(f"{file} holds only the invitation's key.\nPass its identifier with --eab-kid")
    return kid.strip(), secret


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
