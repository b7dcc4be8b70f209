"""`pkenroll device`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from . import output, service
from .state_options import group_option, name_option, state_option

if TYPE_CHECKING:
    from collections.abc import Callable

    from agent.core.link.responder import Responder
    from agent.gateway.transport.lines import SerialOptions

PORT_BUFFER = 1024  # bytes; a terminal holds four times as many
REOPEN_PAUSE = 2  # seconds

log = logging.getLogger("pkenroll")


@click.command()
@state_option
@name_option
@click.option("--link", metavar="PORT|tcp://HOST:PORT", required=True, help="The way to the gateway.")
@click.option(
    "--credential",
    type=click.Path(dir_okay=False, path_type=Path),
    help="From `pkenroll gateway credential`; it holds the identifiers. Default: STATE/credential.json.",
)
@click.option(
    "--key", metavar="FILE|URI", help="A key to keep, or a pkcs11: or tpm: URI. Default: new file keys."
)
@click.option(
    "--key-type",
    "key_types",
    metavar="TYPE",
    multiple=True,
    help="As for `enroll`. Default: p256. Give it twice for a signing key and an ML-KEM key.",
)
@click.option("--attest", is_flag=True, help="Attest with the certified attestation key in STATE.")
@click.option("--baud", type=click.IntRange(300), default=115200, show_default=True)
@click.option("--deploy-hook", metavar="COMMAND", help="Run this when a new certificate is live.")
@group_option
@service.log_format_option
@output.json_option
def device(
    state: Path | None,
    name: str,
    link: str,
    credential: Path | None,
    key: str | None,
    key_types: tuple[str, ...],
    attest: bool,
    baud: int,
    deploy_hook: str | None,
    group: str | None,
    log_format: str | None,
    as_json: bool,
) -> None:
    """Be a device behind a gateway, which enrolls and renews it, until SIGTERM."""
    import asyncio

    from agent.core.link.responder import Responder
    from agent.device.dial import dial
    from agent.gateway.fleet import read_credential
    from agent.gateway.transport.lines import SerialOptions
    from agent.gateway.transport.link import MAX_MESSAGE
    from agent.host.relayed import open_keys
    from agent.host.state.access import check_group
    from agent.host.state.directory import State
    from agent.host.state.settings import Settings

    link, directory = link.strip(), State(state)
    address = _address(link)
    identity, link_key = read_credential(credential or directory.root / "credential.json")
    settings = Settings(
        "",
        list(identity.identifiers),
        "",
        key,
        attest=attest,
        deploy_hook=deploy_hook,
        group=check_group(group) if group else None,
    )
    service.start_logs(log_format)
    log_outage = _link_logger(link)

    async def work() -> None:
        async with open_keys(directory, name, settings, key_types) as host:
            log.info("started", extra={"fields": {"device": identity.serial, "link": link}})
            if address:
                talk = dial(host, identity.encoded, link_key, *address, MAX_MESSAGE, log_outage)
            else:
                responder = Responder(host, identity.encoded, link_key, PORT_BUFFER, MAX_MESSAGE)
                talk = _answer(link, SerialOptions(baud), responder, log_outage)
            await asyncio.gather(talk, *(slot.keep_deployed() for slot in host.slots))

    service.run_until_stopped(work())
    log.info("stopped")
    if as_json:
        output.result(True, {"stopped": True}, "")


def _address(link: str) -> tuple[str, int] | None:
    from hsm.userfiles.settings import parse_address

    if link.lower().startswith("tcp://"):
        host, port = parse_address(link[len("tcp://") :].rstrip("/"))
        try:
            return host.encode("idna").decode(), port
        except UnicodeError:
            raise click.UsageError(f"--link has {host!r}, which is not a host name.") from None
    if "/" not in link:
        raise click.UsageError(f"--link {link} is neither a path, such as /dev/ttyGS0, nor tcp://HOST:PORT.")
    return None


def _link_logger(link: str) -> "Callable[[str], None]":
    """Logs why the link is down, but not the same thing twice running."""
    last = None

    def log_outage(reason: str) -> None:
        nonlocal last
        if reason != last:
            log.warning("no link: %s", reason, extra={"fields": {"link": link}})
        last = reason

    return log_outage


async def _answer(
    port: str, options: "SerialOptions", responder: "Responder", log_outage: "Callable[[str], None]"
) -> None:
    import asyncio

    from agent.device.relay import answer
    from agent.gateway.errors import LineClosed
    from agent.gateway.transport.lines import open_serial

    while True:
        try:
            line = await open_serial(port, options)
            try:
                await answer(line, responder)
            finally:
                await line.close()
        except LineClosed as error:
            log_outage(str(error))
        await asyncio.sleep(REOPEN_PAUSE)
