"""The files that carry an attestation request to the CA, and its answer back."""

import json
from pathlib import Path
from typing import Any

import click

from hsm.errors import BadInput
from hsm.userfiles import durable
from hsm.userfiles.text import read_text

VERSION = 1
MAX_BYTES = 64 << 10

file_type = click.Path(dir_okay=False, path_type=Path)


def write(file: Path, kind: str, members: dict[str, Any]) -> None:
    document = {"pkenroll": kind, "version": VERSION, **members}
    durable.write(file, json.dumps(document, indent=2).encode() + b"\n", 0o644)


def read(file: Path, kind: str) -> dict[str, Any]:
    try:
        document = json.loads(read_text(file, MAX_BYTES))
    except json.JSONDecodeError as error:
        raise BadInput(f"{file}, line {error.lineno}: this is not an {kind}: {error.msg}") from None
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("pkenroll") != kind:
        raise BadInput(f"{file} is not an {kind}")
    if document.get("version") != VERSION:
        raise BadInput(f"{file} was written by a later release of pkenroll; upgrade to use it")
    return document
