"""What the `pkenroll ca` commands have in common."""

from pathlib import Path

import click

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
