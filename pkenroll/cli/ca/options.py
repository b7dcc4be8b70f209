"""What the `pkenroll ca` commands have in common."""

import time
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hsm.errors import BadInput
from hsm.userfiles.settings import parse_duration

if TYPE_CHECKING:
    from authority.context import Authority
    from authority.pki.identifiers import Identifier

MAX_EXPIRY_YEARS = 100

dir_option = click.option(
    "--dir",
    "folder",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="The CA's folder.",
)
key_option = click.option(
    "--key", metavar="URI", help="Keep the issuing key in hardware: pkcs11:URI or tpm:TCTI."
)


def opened(folder: Path) -> AbstractContextManager["Authority"]:
    from authority.context import Authority

    return Authority.open(folder)


def identifier_of(text: str) -> "Identifier":
    from authority.pki.identifiers import parse_id

    return parse_id(text)


def expiry(duration: str | None) -> int | None:
    """The Unix time that `--expires` means."""
    if duration is None:
        return None
    seconds = parse_duration(duration)
    if not 0 < seconds <= parse_duration(f"{MAX_EXPIRY_YEARS}y"):
        raise BadInput(
            f"--expires must be from 1 second to {MAX_EXPIRY_YEARS} years.\nLeave it out for never"
        )
    return int(time.time()) + seconds
