"""`pkenroll encrypt` and `pkenroll decrypt`: a secret that only one device can read."""

import base64
import os
import sys
from pathlib import Path

import click

from agent.core.errors import ConfigError
from hsm.userfiles import durable
from hsm.userfiles.text import read_bytes

from . import output
from .state_options import state_option

_FILE = click.Path(dir_okay=False, path_type=Path)
_STREAM = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
_STANDARD = Path("-")
_MAX_OVERHEAD = 1568 + 16  # ML-KEM-1024's ciphertext, and the tag

_info_option = click.option(
    "--info", default="", metavar="TEXT", help="What the secret is for. Both ends must give the same text."
)
_in_option = click.option("--in", "source", type=_STREAM, default="-", help="Default: standard input.")
_out_option = click.option("--out", type=_STREAM, default="-", help="Default: standard output.")


@click.command()
@click.option(
    "--to", "chain", type=_FILE, required=True, help="The chain of the device's ML-KEM certificate."
)
@click.option("--trust", type=_FILE, required=True, multiple=True, help="The roots that it must lead to.")
@click.option("--id", "identifier", metavar="ID", help="The identifier that it must name. Always give this.")
@click.option("--crl", type=_FILE, multiple=True, help="CRLs that it must not be in. Repeatable.")
@_info_option
@_in_option
@_out_option
@output.json_option
def encrypt(
    chain: Path,
    trust: tuple[Path, ...],
    identifier: str | None,
    crl: tuple[Path, ...],
    info: str,
    source: Path,
    out: Path,
    as_json: bool,
) -> None:
    """Encrypt a secret to one device, as HPKE. The message does not show who sent it."""
    from agent.host.encryption import check_recipient, seal
    from firmware_shims.hpke import BOARD_MAX_PLAINTEXT, MAX_PLAINTEXT
    from hsm.userfiles.pem import read_certificates, read_crls

    if out == _STANDARD and not as_json and sys.stdout.isatty():
        raise click.UsageError("the message is binary; give --out FILE, or redirect the output")
    recipient = check_recipient(
        read_certificates(chain), read_certificates(*trust), identifier, read_crls(*crl) if crl else None
    )
    certificate, key_type = recipient.certificate, recipient.algorithm.name
    whom = ", ".join(recipient.identifiers) or certificate.subject.rfc4514_string() or "a device with no name"
    end = f"{certificate.not_valid_after_utc:%Y-%m-%dT%H:%M:%SZ}"
    output.note(f"encrypting to {' '.join(whom.splitlines())} ({key_type}, valid until {end})")
    if identifier is None:
        output.note("warning: without --id, any device under these roots is accepted")
    plaintext = _read(source, MAX_PLAINTEXT)
    if len(plaintext) > BOARD_MAX_PLAINTEXT:
        output.note(f"warning: a board opens no secret of more than {BOARD_MAX_PLAINTEXT} bytes")
    about: dict[str, object] = {"identifiers": recipient.identifiers, "key_type": key_type, "not_after": end}
    _deliver(seal(recipient, plaintext, os.fsencode(info)), "message", out, 0o644, about if as_json else None)


@click.command()
@state_option
@click.option("--name", help="The certificate's name. Default: default, or else the only ML-KEM one.")
@_info_option
@_in_option
@_out_option
@output.json_option
def decrypt(state: Path | None, name: str | None, info: str, source: Path, out: Path, as_json: bool) -> None:
    """Open what `encrypt` wrote, with the live ML-KEM key or else the previous one."""
    from agent.host import encryption
    from agent.host.state.directory import State
    from agent.host.state.store import CertificateStore
    from firmware_shims.hpke import MAX_PLAINTEXT

    message = _read(source, MAX_PLAINTEXT + _MAX_OVERHEAD)
    name = name or encryption.usual_name(State(state))
    plaintext = encryption.decrypt(CertificateStore(State(state), name), message, os.fsencode(info))
    _deliver(plaintext, "plaintext", out, 0o600, {"name": name} if as_json else None)


def _read(source: Path, limit: int) -> bytes:
    if source != _STANDARD:
        return read_bytes(source, limit)
    if sys.stdin.isatty():
        output.note("reading from the terminal; end with Ctrl-D")
    data = sys.stdin.buffer.read(limit + 1)
    if len(data) > limit:
        raise ConfigError(
            f"the input is larger than {limit} bytes.\nEncrypt it under a key, and send that key"
        )
    return data


def _deliver(data: bytes, member: str, out: Path, mode: int, document: dict[str, object] | None) -> None:
    """With a document and no file, the data goes into that member of it, in base64."""
    if out != _STANDARD:
        _write(out, data, mode)
    elif document is None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    if document is not None:
        place = {member: base64.b64encode(data).decode()} if out == _STANDARD else {"file": str(out)}
        output.result(True, {**document, "size": len(data), **place}, "")


def _write(path: Path, data: bytes, mode: int) -> None:
    try:
        if path.exists() and (not path.is_file() or str(path.parent) in ("/dev", "/dev/fd")):
            path.write_bytes(data)  # a pipe, a device or an open descriptor
        else:
            durable.write(path.resolve(), data, mode)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
