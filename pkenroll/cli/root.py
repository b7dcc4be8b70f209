"""The top of the command tree. Commands load on use, because start-up time is paid on every renewal."""

import atexit
import gc
import importlib
import os
import sys
from typing import NoReturn

import click

from . import output

_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000

# command: the module that defines it, as a function of the same name
_COMMANDS = {
    "account": "account",
    "attestation": "attestation",
    "board": "board",
    "ca": "ca.group",
    "completion": "completion",
    "decrypt": "encryption",
    "demo": "demo",
    "device": "device",
    "encrypt": "encryption",
    "enroll": "enroll",
    "gateway": "gateway",
    "remove": "revoke",
    "renew": "renew",
    "revoke": "revoke",
    "run": "run",
    "simulate": "simulate",
    "status": "status",
    "keys": "keys",
}

# importable name: the extra that installs it
_EXTRAS = {
    "dkim": "email",
    "mpremote": "board",
    "mpy_cross": "board",
    "pkcs11": "pkcs11",
    "prometheus_client": "metrics",
    "sqlalchemy": "authority",
    "cbor2": "authority",
    "jinja2": "authority",
    "httptools": "authority",
    "psycopg": "postgres",
    "uvloop": "authority",
    "tpm2_pytss": "tpm",
    "uvicorn": "authority",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(
            importlib.import_module(f"pkenroll.cli.{_COMMANDS[cmd_name]}"), cmd_name
        )
        return command


@click.group("pkenroll", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pkenroll")
def pkenroll() -> None:
    """Get and renew X.509 certificates over ACME, for keys that never leave the device.

    Exit status: 0 done, 2 wrong usage or configuration, 75 try again later, 1 anything else.
    """


def main() -> None:
    # By default the collector runs all through importing, and again at exit, to free next to nothing.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        sys.exit(pkenroll.main(prog_name="pkenroll", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(2)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pkenroll"
        _fail(f"{error.format_message()}\nSee: {command} --help", 2)
    except click.Abort:
        _fail("interrupted", 1)
    except ModuleNotFoundError as error:
        extra = _EXTRAS.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        pip = "pipx runpip pkenroll" if os.path.exists(f"{sys.prefix}/pipx_metadata.json") else "pip"
        _fail(f"this needs the {extra} extra.\nIn pkenroll's source folder: {pip} install '.[{extra}]'", 2)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)
    except Exception as error:
        # Each package has its own errors; those meant for the user say how to exit.
        if not hasattr(error, "exit_status"):
            raise
        _fail(str(error), error.exit_status)


def _fail(message: str, status: int) -> NoReturn:
    output.failure(message, status, as_json="--json" in sys.argv[1:])
    sys.exit(status)
