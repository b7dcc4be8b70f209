"""`pkenroll keys`: see what a token or TPM can do, and look after the keys in a token."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.host.state.directory import State
from hsm.algorithms import algorithm
from hsm.backends import is_token, open_backend

from . import output
from .state_options import state_option

if TYPE_CHECKING:
    from hsm.pkcs11 import TokenBackend

_HELD = {"token": "in the token", "tpm": "in the TPM", "sealed": "sealed to the TPM"}


@click.group()
def keys() -> None:
    """Look at a PKCS#11 token or a TPM, and manage the keys in a token."""


@keys.command()
@click.argument("uri")
@output.json_option
def probe(uri: str, as_json: bool) -> None:
    """List the key types of each token or TPM that URI matches. Needs no PIN."""
    with closing(open_backend(uri)) as backend:
        devices = backend.probe()
    if not devices:
        raise click.UsageError("URI must begin with pkcs11: or tpm:")
    output.result(as_json, {"devices": devices}, "\n\n".join(map(_describe, devices)))


@keys.command("list")
@click.argument("uri")
@state_option
@output.json_option
def list_keys(uri: str, state: Path | None, as_json: bool) -> None:
    """List the private keys in a token."""
    with _token(uri, state) as token:
        found = token.keys()
    rows = [[_cell(key[name]) for name in ("key_type", "managed", "extractable", "uri")] for key in found]
    text = output.table(("TYPE", "MANAGED", "EXTRACTABLE", "URI"), rows) if rows else "No key matches."
    output.result(as_json, {"keys": found}, text)


@keys.command()
@click.argument("uri")
@click.option("--key-type", default="p256", show_default=True, metavar="TYPE")
@state_option
@output.json_option
def generate(uri: str, key_type: str, state: Path | None, as_json: bool) -> None:
    """Make the key that URI names with object=LABEL. Enrolled, it is kept across renewals."""
    kind = algorithm(key_type)
    with _token(uri, state) as token:
        name = token.record(token.generate_lasting(kind)).decode().strip()
    output.result(as_json, {"uri": name, "key_type": kind.name}, name)


@keys.command()
@click.argument("uri")
@click.option("--yes", is_flag=True, help="Confirm that the key is to be destroyed for good.")
@state_option
@output.json_option
def delete(uri: str, yes: bool, state: Path | None, as_json: bool) -> None:
    """Destroy the one key that URI names. A managed key must be named by its id."""
    if not yes:
        raise click.UsageError("a deleted key cannot be recovered; confirm with --yes")
    with _token(uri, state) as token:
        name = token.delete_named()
    output.result(as_json, {"deleted": name}, f"Deleted {name}")


def _token(uri: str, state: Path | None) -> "closing[TokenBackend]":
    if not is_token(uri):
        raise click.UsageError("URI must begin with pkcs11: (a TPM's keys are files, which enroll makes)")
    from hsm.pkcs11 import TokenBackend

    # The agent's state, so that a PIN which either of them saw rejected is not sent again.
    return closing(TokenBackend(uri, State(state).root))


def _describe(device: dict[str, Any]) -> str:
    facts = {name.replace("_", " "): value for name, value in device["about"].items()}
    for held, words in _HELD.items():
        if types := [name for name, place in device["key_types"].items() if place == held]:
            facts[f"keys {words}"] = types
    if not device["key_types"]:
        facts["keys"] = "none that can be enrolled"
    width = max(map(len, facts))
    return "\n".join(f"{name.ljust(width)}  {_cell(value)}" for name, value in facts.items())


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = ", ".join(value) if isinstance(value, list) else str(value or "")
    return " ".join(text.split()) or "-"
