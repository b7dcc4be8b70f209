"""What the `pkenroll ca` commands have in common."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from authority.context import Authority
    from authority.identifiers import Identifier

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
    from authority.identifiers import parse_id

    return parse_id(text)
