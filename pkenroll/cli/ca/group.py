"""`pkenroll ca`: make a CA, run it, and invite devices."""

import logging
import signal
import threading
from pathlib import Path

import click

from hsm.userfiles.settings import parse_address

from .. import logs, output
from . import attestation, email, fleet, issuers, recovery, routine
from .options import dir_option, expiry, key_option


@click.group(
    commands=[
        *routine.COMMANDS,
        *issuers.COMMANDS,
        attestation.attestation,
        email.email,
        fleet.devices,
        fleet.retire,
    ]
)
def ca() -> None:
    """Run a certificate authority that speaks pk-01."""


@ca.command()
@dir_option
@click.option(
    "--host", "hosts", metavar="NAME_OR_IP", multiple=True, required=True, help="How clients reach it."
)
@click.option("--key-type", default="p256", show_default=True, help="Of the root and the issuing key.")
@click.option("--name", default="pkenroll", show_default=True, help="The organization in its certificates.")
@key_option
@click.option("--subordinate", is_flag=True, help="Make no root: write a request for your own CA to sign.")
@issuers.subject_option
@output.json_option
def init(
    folder: Path,
    hosts: tuple[str, ...],
    key_type: str,
    name: str,
    key: str | None,
    subordinate: bool,
    subject: str | None,
    as_json: bool,
) -> None:
    """Make a CA in a new folder."""
    from authority import create

    create(folder, hosts, key_type, name=name, key=key, subordinate=subordinate, subject=subject)
    if subordinate:
        files = {"request": "issuer.csr", "settings": "authority.toml", "root_key": "root-key"}
        text = f"Made the issuing key. {issuers.request_steps(folder)}"
        output.result(as_json, {name: str(folder / file) for name, file in files.items()}, text)
        return
    made = {
        "root": folder / "root.pem",
        "settings": folder / "authority.toml",
        "root_key": folder / "root-key",
    }
    text = (
        f"Made a CA. Devices trust {made['root']}, and its settings are in {made['settings']}.\n"
        f"Serving does not need {made['root_key']}: move that folder somewhere offline."
    )
    output.result(as_json, {name: str(path) for name, path in made.items()}, text)


@ca.command()
@dir_option
@click.option("--listen", metavar="HOST:PORT", default="127.0.0.1:8443", show_default=True)
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True)
@output.json_option
def serve(folder: Path, listen: str, log_format: str, as_json: bool) -> None:
    """Serve ACME until SIGTERM or Ctrl-C. Prints the directory's URL once it listens."""
    from authority import running

    logs.start(log_format, is_service=True)
    logging.getLogger().handlers = logging.getLogger("pkenroll").handlers  # for the HTTP server's warnings
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())
    with running(folder, *parse_address(listen)) as url:
        output.result(as_json, {"directory": url}, url)
        while not stop.wait(1):
            pass


@ca.command()
@dir_option
@click.option("--allow", metavar="PATTERN", multiple=True, help="An ID, with * for any part.")
@click.option("--recover", metavar="ID", help="Take the place of the account that holds this ID, once.")
@click.option("--uses", type=int, help="How many accounts it can make. Default: any number.")
@click.option(
    "--expires", metavar="DURATION", help="How long it can make accounts, such as 30d. Default: always."
)
@output.json_option
def invite(
    folder: Path,
    allow: tuple[str, ...],
    recover: str | None,
    uses: int | None,
    expires: str | None,
    as_json: bool,
) -> None:
    """Make an invitation (an external account binding), and show its secret key once."""
    import authority

    if recover is not None:
        if allow or uses not in (None, 1):
            raise click.UsageError(
                "--recover works once, with the lost account's patterns: leave out --allow and --uses"
            )
        recovery.invite(folder, recover, expiry(expires), as_json)
        return
    if not allow:
        raise click.UsageError("give --allow PATTERN, or --recover ID")
    made = authority.invite(folder, allow, uses, expiry(expires))
    output.result(as_json, {"kid": made.kid, "key": made.key}, f"kid: {made.kid}\nkey: {made.key}")
