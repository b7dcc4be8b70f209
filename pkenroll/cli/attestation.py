"""`pkenroll attestation`: give this device an attestation certificate, ahead of enrolling."""

from collections.abc import Awaitable, Callable
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import certifier, offline_requests, output
from .state_options import state_option

if TYPE_CHECKING:
    from agent.host.attestation.provisioning import Pending

_key_option = click.option(
    "--key", metavar="URI", required=True, help="The tpm: or pkcs11: URI that will attest."
)


@click.group()
def attestation() -> None:
    """Give this device an attestation certificate, or import its factory's."""


def _device_ids(texts: tuple[str, ...]) -> list[str]:
    from agent.core.identifiers import DEVICE_TYPES
    from agent.host.names import parse_identifiers

    ids = parse_identifiers(texts)
    if not ids or not all(each.startswith(DEVICE_TYPES) for each in ids):
        raise click.UsageError(
            "give --id permanent-identifier:SERIAL[/OID] or --id hardware-module:SERIAL/OID"
        )
    return ids


@attestation.command()
@click.option("--key", metavar="URI", default="tpm:", show_default=True, help="The TPM.")
@click.option(
    "--id", "ids", metavar="ID", multiple=True, required=True, help="What the device is to be called."
)
@output.json_option
def inventory(key: str, ids: tuple[str, ...], as_json: bool) -> None:
    """Print this TPM's line for the CA's inventory."""
    import csv
    import hashlib
    import io

    from hsm.backends import is_tpm

    if not is_tpm(key):
        raise click.UsageError(
            "only a TPM has an inventory line; a token takes: pkenroll attestation certify"
        )
    from hsm.tpm import TpmBackend
    from hsm.tpm.attestation import endorsement_key

    names, lines = _device_ids(ids), io.StringIO()
    key_hash = hashlib.sha256(endorsement_key(TpmBackend(key))).hexdigest()
    csv.writer(lines, lineterminator="\n").writerows((name, key_hash) for name in names)
    output.result(as_json, {"identifiers": names, "ek_sha256": key_hash}, lines.getvalue().rstrip("\n"))


def _with_pending(
    state: Path | None, key: str, action: "Callable[[Pending], Awaitable[Any]]", create: bool = True
) -> Any:
    import asyncio

    from agent.host.attestation.provisioning import pending
    from agent.host.state.directory import State
    from hsm.backends import is_token, is_tpm, open_backend

    if not is_tpm(key) and not is_token(key):
        raise click.UsageError("--key takes a tpm: or pkcs11: URI here")

    async def locked(directory: State) -> Any:
        async with directory.locked():
            with closing(open_backend(key, directory.root)) as backend:
                return await action(pending(backend, directory.attestation, create))

    return asyncio.run(locked(State(state)))


def _report(ids: list[str], as_json: bool) -> None:
    output.result(as_json, {"identifiers": ids}, f"This device can now attest {', '.join(ids)}")


@attestation.command()
@state_option
@_key_option
@click.option("--id", "ids", metavar="ID", multiple=True, help="What a token's device is to be called.")
@certifier.certifier_options
@click.option("--replace", is_flag=True, help="Revoke the certificate that another key has for this ID.")
@output.json_option
def certify(
    state: Path | None, key: str, ids: tuple[str, ...], replace: bool, as_json: bool, **how: Any
) -> None:
    """Make an attestation key and have it certified now.

    A token needs --id and the operator's authority. A TPM needs only --ca and its line in the inventory.
    """
    import asyncio

    from hsm.backends import is_tpm

    if is_tpm(key):
        if ids or replace or how["ca_dir"] or how["station_file"] or not how["ca"]:
            raise click.UsageError(
                "a TPM takes only --ca and --trust: the CA's inventory gives its identifier"
            )

        async def action(pending: Any) -> Any:
            with certifier.connect(how["trust"]) as http:
                return await pending.activate(http, how["ca"].strip())
    else:
        names, certify_key = _device_ids(ids), certifier.open_certifier(**how)

        async def action(pending: Any) -> Any:
            return pending.install(await asyncio.to_thread(certify_key, pending.spki, names, replace))

    _report(_with_pending(state, key, action), as_json)


@attestation.command()
@state_option
@_key_option
@click.option("--out", type=offline_requests.file_type, required=True, help="Where to write the request.")
@output.json_option
def request(state: Path | None, key: str, out: Path, as_json: bool) -> None:
    """Make an attestation key, and a request to carry to the CA."""

    async def action(pending: "Pending") -> None:
        offline_requests.write(out, "attestation request", pending.request())

    _with_pending(state, key, action)
    output.result(as_json, {"request": str(out)}, f"Give {out} to: pkenroll ca attestation certify")


@attestation.command()
@state_option
@_key_option
@click.argument("answer", type=offline_requests.file_type)
@output.json_option
def install(state: Path | None, key: str, answer: Path, as_json: bool) -> None:
    """Install the CA's ANSWER to a request."""
    document = offline_requests.read(answer, "attestation answer")

    async def action(pending: "Pending") -> list[str]:
        return pending.accept(document)

    _report(_with_pending(state, key, action, create=False), as_json)


@attestation.command("import")
@state_option
@click.option("--key", metavar="FILE_OR_URI", required=True, help="The factory key: a file, pkcs11: or tpm:.")
@click.option(
    "--chain",
    type=click.Path(dir_okay=False, path_type=Path),
    multiple=True,
    required=True,
    help="Its certificate and that one's issuers; may be repeated.",
)
@output.json_option
def import_factory(state: Path | None, key: str, chain: tuple[Path, ...], as_json: bool) -> None:
    """Attest with a key and certificate from the device's factory, or from an earlier CA."""
    import asyncio
    import hashlib

    from agent.host.attestation import factory
    from agent.host.state.directory import State

    async def locked(directory: State) -> "factory.FactoryKey":
        async with directory.locked():
            found = factory.read(key, chain, directory.root)
            factory.install(found, directory.attestation)
            return found

    found = asyncio.run(locked(State(state)))
    key_hash, count = hashlib.sha256(found.spki).hexdigest(), len(found.identity.x5c)
    output.result(
        as_json,
        {"key_type": found.key_type, "key_sha256": key_hash, "certificates": count},
        f"Imported the {found.key_type} factory key {key_hash}. Enroll with --attest.",
    )
