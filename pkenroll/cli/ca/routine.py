"""`pkenroll ca`: the commands that look after a CA. All but move-database work while it runs."""

from pathlib import Path
from typing import Any

import click

from .. import output
from . import listings
from .options import dir_option, identifier_of, opened
from .records import prune, replay

_limit_option = click.option(
    "--limit",
    type=click.IntRange(0, 2**31),
    default=1000,
    show_default=True,
    help="The latest so many; 0 for all.",
)
_id_argument = click.argument("text", metavar="ID")


def _report_revoked(as_json: bool, serials: list[str], first: str = "") -> None:
    lines = [f"Revoked {serial}." for serial in serials] or ["No certificate was left to revoke."]
    output.result(as_json, {"revoked": serials}, first + "\n".join(lines))


@click.command("list")
@dir_option
@click.option("--id", "text", metavar="ID", help="Only those for this identifier.")
@_limit_option
@output.json_option
def list_certificates(folder: Path, text: str | None, limit: int, as_json: bool) -> None:
    """Show the certificates that were issued, the newest first."""
    from authority.admin import listing

    def cells(each: dict[str, Any]) -> list[str]:
        return [
            each["serial"],
            each["status"],
            each["key_type"],
            each["not_after"],
            ", ".join(each["identifiers"]),
        ]

    with opened(folder) as ca:
        found = listing.certificates(ca, identifier_of(text) if text else None, limit or None)
        count = listings.listing(as_json, found, ("SERIAL", "STATUS", "KEY", "EXPIRES", "IDENTIFIERS"), cells)
    if count == limit > 0:
        output.note(f"These are the latest {limit}. For all of them: --limit 0")


@click.command()
@dir_option
@_id_argument
@click.option("--key-type", metavar="TYPE", help="Default: the KEM certificate, if the device has one.")
@output.json_option
def certificate(folder: Path, text: str, key_type: str | None, as_json: bool) -> None:
    """Print a device's current certificate chain, in PEM."""
    from authority.admin import listing
    from hsm.algorithms import algorithm

    identifier, wanted = identifier_of(text), None if key_type is None else algorithm(key_type).name
    with opened(folder) as ca:
        found = listing.current_certificate(ca, identifier, wanted)
    if found.passed_over:
        output.note(
            f"This is the {found.description['key_type']} certificate of {identifier}. "
            f"For its signing certificate, add: --key-type {found.passed_over}"
        )
    output.result(as_json, found.description | {"chain": found.chain}, found.chain.rstrip())


@click.command()
@dir_option
@click.option("--serial", metavar="HEX", help="The certificate with this serial number.")
@click.option("--id", "text", metavar="ID", help="Every unexpired certificate for this identifier.")
@click.option("--key-hash", metavar="HEX", help="Every certificate for this compromised key, now and later.")
@click.option(
    "--reason", default="unspecified", show_default=True, help="Such as keyCompromise or superseded."
)
@click.option("--issuer", type=int, metavar="N", help="Of a --serial that is newer than a restored backup.")
@output.json_option
def revoke(
    folder: Path,
    serial: str | None,
    text: str | None,
    key_hash: str | None,
    reason: str,
    issuer: int | None,
    as_json: bool,
) -> None:
    """Revoke certificates. Their device may enroll again; `block` prevents that."""
    from authority.admin import operations

    if [serial, text, key_hash].count(None) != 2:
        raise click.UsageError("give either --serial or --id, or --key-hash")
    code = operations.reason_code(reason)
    with opened(folder) as ca:
        if key_hash is not None:
            _report_revoked(as_json, operations.revoke_key(ca, key_hash), "That key is blocked.\n")
        elif text is None:
            _report_revoked(as_json, operations.revoke(ca, serial or "", code, issuer))
            if issuer is not None and code == operations.reason_code("keyCompromise"):
                output.note(
                    "If the CA has no record of that certificate, block its key too, with --key-hash."
                )
        else:
            _report_revoked(as_json, operations.revoke_identifier(ca, identifier_of(text), code))


@click.command()
@dir_option
@_id_argument
@output.json_option
def block(folder: Path, text: str, as_json: bool) -> None:
    """Refuse a device's identifier from now on, and revoke its certificates."""
    from authority.admin import operations

    identifier = identifier_of(text)
    with opened(folder) as ca:
        is_known = operations.is_known(ca, identifier)
        revoked = operations.block(ca, identifier)
    if is_known:
        _report_revoked(as_json, revoked, f"Blocked {identifier}.\n")
        return
    # Blocking a name before it enrolls is allowed, but a typing mistake looks just the same.
    warning = (
        f"this CA has never issued a certificate for {identifier}, so nothing was revoked.\n"
        "That name cannot enroll now. If you meant another device, it is not blocked: "
        "find its name with `pkenroll ca list`, and undo this with `pkenroll ca unblock`"
    )
    output.note(f"warning: {warning}")
    output.result(as_json, {"revoked": [], "warning": warning}, f"No device is known as {identifier}.")


@click.command()
@dir_option
@_id_argument
@output.json_option
def unblock(folder: Path, text: str, as_json: bool) -> None:
    """Let a blocked identifier enroll again."""
    from authority.admin import operations

    identifier = identifier_of(text)
    with opened(folder) as ca:
        operations.unblock(ca, identifier)
    output.result(as_json, {"unblocked": str(identifier)}, f"Unblocked {identifier}.")


@click.command()
@dir_option
@_id_argument
@output.json_option
def release(folder: Path, text: str, as_json: bool) -> None:
    """Free a name from its account, for a device that was replaced or lost its account key."""
    from authority.admin import operations

    identifier = identifier_of(text)
    with opened(folder) as ca:
        operations.release(ca, identifier)
    output.result(
        as_json, {"released": str(identifier)}, f"The next invited account to ask gets {identifier}."
    )


@click.command()
@dir_option
@click.argument("account")
@click.option("--release", "release_names", is_flag=True, help="Also release every name that it has.")
@output.json_option
def close_account(folder: Path, account: str, release_names: bool, as_json: bool) -> None:
    """Refuse an account for good, given its id or URL. Its certificates stay valid."""
    from authority.admin import operations

    with opened(folder) as ca:
        released = operations.close_account(ca, account, release_names)
    text = f"Closed {account}, and released {released} of its names."
    output.result(as_json, {"closed": account, "released": released}, text)


@click.command()
@dir_option
@click.argument("kid")
@output.json_option
def withdraw(folder: Path, kid: str, as_json: bool) -> None:
    """Let an invitation make no more accounts. Those that it made go on renewing."""
    from authority.admin import operations

    with opened(folder) as ca:
        operations.withdraw(ca, kid.strip())
    output.result(as_json, {"withdrawn": kid}, f"Withdrew {kid}.")


@click.command()
@dir_option
@_limit_option
@output.json_option
def audit(folder: Path, limit: int, as_json: bool) -> None:
    """Show the audit log, one JSON object a line."""
    from authority.admin import listing

    with opened(folder) as ca:
        (listings.json_array if as_json else listings.json_lines)(listing.audit_log(ca, limit or None))


@click.command()
@dir_option
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), help="A new folder.")
@output.json_option
def backup(folder: Path, out: Path, as_json: bool) -> None:
    """Copy the keys, the settings and a snapshot of the data. To restore, serve the copy."""
    from authority.admin import transfer

    with opened(folder) as ca:
        transfer.back_up(ca, out)
    output.result(as_json, {"backup": str(out)}, f"Wrote {out}. It holds the CA's keys: guard it.")


@click.command()
@dir_option
@click.option(
    "--to", "target", required=True, help="An empty postgresql://USER@HOST/NAME, or a new SQLite file."
)
@output.json_option
def move_database(folder: Path, target: str, as_json: bool) -> None:
    """Move a stopped CA's data to another database, and point authority.toml at it."""
    from authority.admin import transfer

    with opened(folder) as ca:
        rows = transfer.move(ca, target.strip())
    output.result(as_json, {"rows": rows}, f"Moved {sum(rows.values())} rows, and updated authority.toml.")


COMMANDS = [
    *(list_certificates, certificate, revoke, block, unblock, release, close_account, withdraw),
    *(audit, backup, move_database, prune, replay),
]
