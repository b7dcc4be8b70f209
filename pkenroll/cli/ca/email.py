"""`pkenroll ca email`: the CA's DKIM key, and the command that a mail server pipes replies into."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from agent.core.errors import ConfigError, TryLater

from .. import output
from .options import dir_option, opened

if TYPE_CHECKING:
    from authority.settings import Email, Settings

_MAX_TXT_STRING = 255


@click.group()
def email() -> None:
    """Certify email addresses."""


def _section(settings: "Settings", folder: Path) -> "Email":
    if settings.email is None:
        raise ConfigError(f"email is off.\nAdd an [email] section to {folder / 'authority.toml'}")
    return settings.email


@email.command()
@dir_option
@output.json_option
def dkim(folder: Path, as_json: bool) -> None:
    """Show the DNS record of the key that signs the CA's mail. Makes the key if there is none."""
    from authority import settings
    from authority.validation.mail_relay import dkim_record

    name, text = dkim_record(_section(settings.read(folder), folder))
    strings = " ".join(f'"{text[at : at + _MAX_TXT_STRING]}"' for at in range(0, len(text), _MAX_TXT_STRING))
    output.result(as_json, {"name": name, "text": text}, f"{name}. IN TXT {strings}")


@email.command()
@click.option("--dir", "folder", required=True, type=Path, metavar="DIRECTORY", help="The CA's folder.")
@output.json_option
def receive(folder: Path, as_json: bool) -> None:
    """Read one reply to a challenge from standard input.

    The exit status is for a mail server. It is 0 for a refused mail too, so that no bounce goes to a forged
    sender. It is 75 for any fault of the CA, so that the mail is kept and delivered again.
    """
    try:
        identifier, reason = _receive(folder)
    except ModuleNotFoundError as error:
        raise TryLater(f"this needs the email and authority extras: {error}.\nInstall them") from None
    except Exception as error:
        raise TryLater(str(error) or type(error).__name__) from None
    document = {"accepted": reason is None, "identifier": identifier, "reason": reason}
    output.result(as_json, document, f"Refused: {reason}" if reason else f"Accepted for {identifier}")


def _receive(folder: Path) -> tuple[str | None, str | None]:
    from authority.acme import email_replies
    from hsm.userfiles.mail import MAX_MAIL_BYTES, BadMail

    data = sys.stdin.buffer.read(MAX_MAIL_BYTES + 1)
    while sys.stdin.buffer.read(MAX_MAIL_BYTES):  # a mail server takes a broken pipe for a failed delivery
        pass
    with opened(folder) as ca:
        try:
            return email_replies.receive(ca, _section(ca.settings, folder), data), None
        except BadMail as error:
            return None, str(error)
