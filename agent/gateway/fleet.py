"""Fleet secrets, and the link keys that derive from them.

A link key is the MAC of the device's identity, which lists its identifiers. So a gateway needs no record of
any device, and a key taken from one device is of no use under another's name.
"""

import hmac
import json
import os
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from agent.core import cbor
from agent.core.errors import ConfigError
from agent.core.identifiers import MAX_IDENTIFIERS, split
from hsm.userfiles import durable
from hsm.userfiles.text import read_text

CREDENTIAL_FORMAT = 1
MAX_IDENTITY = 2048  # bytes
SECRET_SIZE = 32
SERIAL = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


@dataclass(frozen=True, slots=True)
class Identity:
    """Who a device says it is. It is true once the device has used the link key of `encoded`."""

    encoded: bytes
    fleet: bytes
    serial: str
    identifiers: tuple[str, ...]

    @classmethod
    def parse(cls, encoded: bytes) -> "Identity":
        """Raises ValueError."""
        match cbor.loads(encoded) if len(encoded) <= MAX_IDENTITY else None:
            case {1: bytes(fleet), 2: str(serial), 3: list(identifiers)} if (
                SERIAL.fullmatch(serial) and identifiers and all(isinstance(i, str) for i in identifiers)
            ):
                return cls(encoded, fleet, serial, tuple(identifiers))
        raise ValueError("not a device's identity")


def fleet_id(secret: bytes) -> bytes:
    """The public name of a fleet secret."""
    return hmac.digest(secret, b"pkenroll fleet id v1\0", "sha256")[:4]


def link_key(secret: bytes, identity: bytes) -> bytes:
    return hmac.digest(secret, b"pkenroll link key v1\0" + identity, "sha256")


def credential(secret: bytes, serial: str, identifiers: Sequence[str]) -> tuple[bytes, bytes]:
    """The identity and the link key of the one device that may order these `type:value` identifiers."""
    if not SERIAL.fullmatch(serial):
        raise ConfigError(
            f"{serial[:100]!r} cannot be a device's serial.\n"
            "Use up to 64 letters, digits, '.', '_' and '-', and begin with a letter or a digit"
        )
    for identifier in identifiers:
        split(identifier)
    identity = cbor.dumps({1: fleet_id(secret), 2: serial, 3: list(identifiers)})
    if not 1 <= len(identifiers) <= MAX_IDENTIFIERS or len(identity) > MAX_IDENTITY:
        raise ConfigError(
            f"a relayed device has 1 to {MAX_IDENTIFIERS} identifiers, of {MAX_IDENTITY} bytes in all"
        )
    return identity, link_key(secret, identity)


def new_secret(path: Path) -> bytes:
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists, and devices may depend on it.\nChoose another name")
    secret = secrets.token_bytes(SECRET_SIZE)
    durable.write(path, secret.hex().encode() + b"\n")
    return secret


def read_secret(path: Path) -> bytes:
    digits = "".join(read_text(path).replace("\u200b", "").split()).strip("\"'")
    if not re.fullmatch(f"[0-9A-Fa-f]{{{2 * SECRET_SIZE}}}", digits):
        raise ConfigError(
            f"{path} is not a fleet secret: {2 * SECRET_SIZE} hexadecimal digits.\n"
            "Make one with: pkenroll gateway secret FILE"
        )
    return bytes.fromhex(digits)


def write_credential(path: Path, identity: bytes, key: bytes) -> None:
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists.\nRemove it, or choose another name")
    document = {"format": CREDENTIAL_FORMAT, "identity": identity.hex(), "link_key": key.hex()}
    durable.write(path, json.dumps(document, indent=1).encode() + b"\n")


def read_credential(path: Path) -> tuple[Identity, bytes]:
    try:
        document = json.loads(read_text(path).replace("\xa0", " "))
        if int(document["format"]) > CREDENTIAL_FORMAT:
            raise ConfigError(f"{path} is in the format of a later pkenroll.\nUpgrade pkenroll")
        identity, key = (
            Identity.parse(bytes.fromhex(document["identity"])),
            bytes.fromhex(document["link_key"]),
        )
        if len(key) == SECRET_SIZE:
            return identity, key
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        pass
    raise ConfigError(f"{path} is not a device's credential.\nMake one with: pkenroll gateway credential")
