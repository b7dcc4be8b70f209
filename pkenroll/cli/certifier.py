"""How a command gets an attestation key certified: in the CA's own folder, or as a flashing station."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import click

if TYPE_CHECKING:
    from agent.host.transport.https import Https

_F = TypeVar("_F", bound=Callable[..., Any])
_FILE = click.Path(dir_okay=False, path_type=Path)
_OPTIONS = (
    click.option(
        "--ca-dir",
        type=click.Path(file_okay=False, path_type=Path),
        help="Certify the attestation key in this CA's folder.",
    ),
    click.option("--ca", metavar="URL", help="The CA's ACME directory."),
    click.option("--trust", type=_FILE, help="The CA's roots, PEM or DER. Default: the system's."),
    click.option("--station-file", type=_FILE, help="Certify at --ca, with this station's token."),
)


class Certifier(Protocol):
    def __call__(self, spki: bytes, ids: Sequence[str], replace: bool = False) -> list[bytes]: ...


def certifier_options(command: _F) -> _F:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def connect(trust: Path | None) -> "closing[Https]":
    from agent.host.transport.https import Https
    from hsm.userfiles.pem import read_certificates

    return closing(Https(read_certificates(trust) if trust else ()))


def open_certifier(
    ca_dir: Path | None, ca: str | None, trust: Path | None, station_file: Path | None
) -> Certifier:
    if ca_dir and not station_file:
        from authority.admin.attestation_ca import certify_key

        return lambda spki, ids, replace=False: certify_key(ca_dir, spki, ids, replace)
    if ca_dir or not (ca and station_file):
        raise click.UsageError(
            "certifying an attestation key takes either --ca-dir, or --ca with --station-file"
        )
    return _as_station(ca.strip(), trust, station_file)


def _as_station(ca: str, trust: Path | None, station_file: Path) -> Certifier:
    import asyncio

    from agent.host.attestation import certify_remotely
    from hsm.userfiles.text import read_value

    token = read_value(station_file).strip("\"'")

    def certify(spki: bytes, ids: Sequence[str], replace: bool = False) -> list[bytes]:
        with connect(trust) as http:
            return asyncio.run(certify_remotely(ca, http, token, spki, ids, replace))

    return certify
