"""`pkenroll board`: build for MicroPython boards, and flash them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from . import output
from .certifier import certifier_options

_FILE = click.Path(dir_okay=False, path_type=Path)
_EXPOSED = (
    "warning: the console is not locked. Whoever reaches it gets a REPL, and can read and change the keys "
    "and settings in flash. Deploy with --lock, or with the console out of reach."
)
_BOOTLOADER = (
    "warning: whoever reaches this board's console port can start its bootloader and read the flash, "
    "locked or not. Keep that port away from the gateway: use --uart or --gateway."
)

_role_option = click.option(
    "--role",
    type=click.Choice(["relayed", "standalone"], case_sensitive=False),
    help="Behind a gateway (the default), or speaking to the CA itself.",
)
_key_type_option = click.option(
    "--key-type",
    metavar="TYPE",
    multiple=True,
    help="p256 (default) or ml-kem-512|768|1024. Give it twice for a signing key and a KEM key.",
)


@click.group()
def board() -> None:
    """Build for MicroPython boards, and flash them. BOARD is a name from `list`, or a board file."""


@board.command("list")
@output.json_option
def list_boards(as_json: bool) -> None:
    """List the boards that are built in."""
    import board_configs

    boards = [asdict(board_configs.load(name)) for name in board_configs.names()]
    for found in boards:
        found["firmware"] = ".".join(map(str, found["firmware"]))
    columns = ("name", "architecture", "firmware", "network", "description")
    rows = [[found[column] for column in columns] for found in boards]
    output.result(as_json, {"boards": boards}, output.table([c.upper() for c in columns], rows))


@board.command()
@click.argument("name", metavar="BOARD")
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), metavar="DIR")
@_role_option
@click.option(
    "--link",
    type=click.Choice(["serial", "tcp"], case_sensitive=False),
    help="How a relayed board reaches its gateway. Default: serial.",
)
@_key_type_option
@click.option("--attest", is_flag=True, help="Include attestation.")
@click.option("--http-01", is_flag=True, help="Standalone: include the http-01 listener.")
@click.option("--ntp", is_flag=True, help="Standalone: include the NTP client.")
@output.json_option
def build(
    name: str,
    out: Path,
    role: str | None,
    link: str | None,
    key_type: tuple[str, ...],
    attest: bool,
    http_01: bool,
    ntp: bool,
    as_json: bool,
) -> None:
    """Compile what one role and its keys need, with a package.json for mip and a manifest.py for freezing."""
    import board_configs
    from agent import boards

    more = frozenset(part for part, wanted in (("http-01", http_01), ("ntp", ntp)) if wanted)
    if (link and role == "standalone") or (more and role != "standalone"):
        raise click.UsageError("--link is for --role relayed, and --http-01 and --ntp for --role standalone")
    link = "https" if role == "standalone" else link or "serial"
    features = boards.Features(key_type or "p256", link, attest, more)
    bundle = boards.build(board_configs.load(name), features)
    bundle.write(out)
    sizes = {path: len(content) for path, content in bundle.files.items()}
    output.result(
        as_json,
        {"board": bundle.board.name, "out": str(out), "bytes": bundle.size, "files": sizes},
        f"Built {len(sizes)} modules for {bundle.board.architecture}, {bundle.size} bytes, in {out}",
    )


@board.command()
@click.argument("name", metavar="BOARD")
@click.option("--port", required=True, help="The board's console, such as /dev/ttyACM0 or COM3.")
@_role_option
@click.option("--id", metavar="ID", multiple=True, help="An identifier; may hold {serial}; may be repeated.")
@click.option("--serial", help="The board's name, and the value of {serial}. Default: its chip's ID, in hex.")
@_key_type_option
@click.option("--fleet-secret", type=_FILE, help="Relayed: the gateway's fleet secret.")
@click.option("--gateway", metavar="HOST:PORT", help="Relayed: dial the gateway. Default: use the console.")
@click.option("--uart", metavar="ID[,tx=PIN,rx=PIN,baud=N]", help="Relayed: use this UART, not the console.")
@click.option("--wifi", metavar="NAME", help="Join this network. Default: leave that to the application.")
@click.option("--wifi-password-file", type=_FILE, help="The network's password.")
@click.option("--attest", is_flag=True, help="Have the board make an attestation key, and get it certified.")
@click.option("--replace", is_flag=True, help="With --attest: revoke another key that has the identifier.")
@click.option(
    "--factory-key", metavar="FILE", help="Attest with this P-256 key, which is copied to the board."
)
@click.option("--factory-chain", type=_FILE, help="The factory key's certificate, and that one's issuers.")
@certifier_options
@click.option("--eab-kid", metavar="KID", help="Standalone: the invitation's identifier.")
@click.option("--eab-key-file", type=_FILE, help="Standalone: its key, or the JSON from `ca invite --json`.")
@click.option("--agree-tos", is_flag=True, help="Standalone: agree to the CA's terms of service.")
@click.option("--profile", metavar="NAME", help="Standalone: one of the CA's certificate profiles.")
@click.option("--ntp", metavar="HOST[:PORT]", help="Standalone: where to get the time.")
@click.option("--http-01", metavar="HOST:PORT", help="Standalone: answer http-01 here, such as 0.0.0.0:80.")
@click.option("--lock", is_flag=True, help="Lock the console. Only erasing the board undoes this.")
@click.option("--frozen", is_flag=True, help="Write no code: the firmware has it frozen in.")
@output.json_option
def flash(name: str, port: str, lock: bool, frozen: bool, as_json: bool, **given: Any) -> None:
    """Install the code and provision the board.

    Your files stay, and so does each key that is still listed. The settings given replace all that the
    board has. With none, only the code is replaced.
    """
    import board_configs
    from agent.boards import flash as flashing

    from .board_options import provisioning_from

    target = board_configs.load(name)
    done = flashing.flash(target, port, provisioning_from(target, given), lock, frozen, output.note)
    if not lock:
        output.note(_EXPOSED)
    elif target.bootloader_on_console:
        output.note(_BOOTLOADER)
    kept = "; it kept its key and certificate" if done.has_certificate else ""
    text = f"Flashed {target.name} for {', '.join(done.identifiers)} ({', '.join(done.key_types)}){kept}"
    output.result(as_json, {"board": target.name, **asdict(done)}, text)
