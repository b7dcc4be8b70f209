"""`pkenroll revoke` and `pkenroll remove`."""

from pathlib import Path

import click

from agent.core.acme.revocation import REASONS
from agent.host.state.directory import State
from agent.host.state.store import CertificateStore
from hsm.userfiles.pem import read_certificates

from . import output
from .state_options import name_option, state_option


def _store(state: Path | None, name: str) -> CertificateStore:
    directory = State(state)
    return CertificateStore(directory, directory.select(name)[0])


def _reason(_: click.Context, __: click.Parameter, text: str) -> str:
    plain = text.lower().replace("-", "").replace("_", "").replace(" ", "")
    for reason, code in REASONS.items():
        if plain in (reason.lower(), str(code)):
            return reason
    raise click.BadParameter(f"use one of {', '.join(REASONS)}")


@click.command()
@state_option
@name_option
@click.option("--reason", default="unspecified", callback=_reason, help=f"One of {', '.join(REASONS)}.")
@click.option(
    "--by-certificate-key", is_flag=True, help="Sign with the certificate's key, not the account's."
)
@click.option(
    "--cert",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Revoke this one, from the same CA, instead.",
)
@output.json_option
def revoke(
    state: Path | None, name: str, reason: str, by_certificate_key: bool, cert: Path | None, as_json: bool
) -> None:
    """Revoke the live certificate, and stop renewing it."""
    import asyncio

    from agent.host import management
    from agent.host.clock import SystemClock

    from . import logs

    logs.start()
    other = read_certificates(cert)[0] if cert else None
    asyncio.run(management.revoke(_store(state, name), reason, by_certificate_key, SystemClock(), other))
    after = "It is not renewed until you run `pkenroll renew --force` or `pkenroll enroll`."
    text = f"Revoked {cert}." if cert else f"Revoked {name}. {after}"
    output.result(as_json, {"name": name, "revoked": True, "reason": reason}, text)


@click.command()
@state_option
@click.option("--name", required=True, help="The certificate's name.")
@output.confirmation_option("Delete the certificate and the keys that were made for it?")
@output.json_option
def remove(state: Path | None, name: str, as_json: bool) -> None:
    """Delete a certificate and the keys that were made for it. This does not revoke it."""
    import asyncio

    from agent.host import management

    asyncio.run(management.remove(_store(state, name)))
    output.result(as_json, {"name": name, "removed": True}, f"Removed {name}.")
