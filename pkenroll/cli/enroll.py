"""`pkenroll enroll`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from . import output
from .state_options import config_option, group_option, state_option

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@config_option
@state_option
@click.option("--name", help="The certificate's name in the state directory. Default: default.")
@click.option("--ca", metavar="URL", help="The CA's ACME directory. Required.")
@click.option(
    "--trust", type=_FILE, help="The CA's roots, PEM or DER. Default: as remembered, else the system's."
)
@click.option(
    "--id",
    metavar="ID",
    multiple=True,
    help="dns:NAME, ip:ADDRESS, email:NAME@DOMAIN, permanent-identifier:SERIAL[/OID] or "
    "hardware-module:SERIAL/OID. Required; may be repeated.",
)
@click.option("--serial-file", type=_FILE, help="Its one line takes the place of {serial} in each ID.")
@click.option(
    "--key-type",
    metavar="TYPE",
    help="p256 (default), p384, p521, ed25519, rsa2048|3072|4096, ml-kem-512|768|1024, "
    "ml-dsa-44|65|87, slh-dsa-sha2-{128,192,256}{s,f}.",
)
@click.option(
    "--key",
    metavar="FILE|URI",
    help="A key to keep, or a pkcs11: or tpm: URI. Default: a new file key each time.",
)
@click.option("--proof", metavar="KIND", help="auto (default), pk-01, pop-01, pk-01-05 or csr.")
@click.option("--with-csr", is_flag=True, help="With pk-01-05: also finalize with a CSR.")
@click.option("--common-name", is_flag=True, help="Repeat the first name as the common name of a CSR.")
@click.option(
    "--accept-name", metavar="ID", multiple=True, help="A name that the CA may add; may be repeated."
)
@click.option("--eab-kid", metavar="KID", help="The invitation's identifier.")
@click.option("--eab-key-file", type=_FILE, help="The output of `ca invite`, or the invitation's key alone.")
@click.option("--agree-tos", is_flag=True, help="Agree to the CA's terms of service.")
@click.option("--contact", metavar="EMAIL", multiple=True, help="A contact for a new account.")
@click.option("--account-key", metavar="FILE|URI", help="The key of a new account, or where to make it.")
@click.option("--profile", metavar="NAME", help="One of the CA's certificate profiles.")
@click.option("--preferred-root", metavar="NAME", help="Of several chains, take the one to this common name.")
@click.option("--http-01", metavar="HOST:PORT", help="Answer http-01 on this address.")
@click.option(
    "--webroot", type=click.Path(path_type=Path), metavar="DIR", help="Answer http-01 through this folder."
)
@click.option("--dns-hook", metavar="COMMAND", help="Answer dns-01 through this command.")
@click.option(
    "--dns-resolver",
    metavar="IP:PORT",
    help="Check propagation, and look up DKIM keys, here. Default: the zone's own servers, and the system's.",
)
@click.option(
    "--dns-wait", metavar="DURATION", help="How long to wait for propagation; 0s skips it. Default: 5m."
)
@click.option("--tls-alpn-01", metavar="HOST:PORT", help="Answer tls-alpn-01 on this address.")
@click.option("--email-hook", metavar="COMMAND", help="Receive the CA's mail and reply through this command.")
@click.option(
    "--email-file", type=click.Path(path_type=Path), help="Read the CA's mail here, and print the reply."
)
@click.option("--email-wait", metavar="DURATION", help="How long to wait for each mail. Default: 10m.")
@click.option("--attest", is_flag=True, help="Answer device-attest-01 with the TPM or token of --key.")
@group_option
@click.option("--deploy-hook", metavar="COMMAND", help="Run this when a new certificate is live.")
@click.option("--hook-timeout", metavar="DURATION", help="The time limit of a hook. Default: 5m.")
@click.option(
    "--force", is_flag=True, help="Order even if these settings have a certificate that is not due."
)
@output.json_option
def enroll(config: Path | None, force: bool, as_json: bool, **given: Any) -> None:
    """Get a certificate, and remember how, for `renew` and `run`."""
    from agent.host import enrollment
    from agent.host.clock import SystemClock
    from agent.host.health import health
    from agent.host.options import enrollment_from
    from agent.host.state.store import CertificateStore

    from . import logs, service

    logs.start()
    wanted, clock = enrollment_from(given, config), SystemClock()
    issued = service.run_unless_stopped(enrollment.enroll(wanted, clock, force))
    report = health(CertificateStore(wanted.state, wanted.name), clock.now())
    what = "Enrolled" if issued else "Already enrolled, and not due:"
    text = f"{what} {', '.join(report.identifiers)} ({report.key_type}), valid until {report.not_after}"
    output.result(as_json, {**asdict(report), "issued": issued}, f"{text}\nLive files: {report.live}")
