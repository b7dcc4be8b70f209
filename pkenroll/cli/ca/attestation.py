"""`pkenroll ca attestation`: the operator's side of the attestation CA."""

from pathlib import Path

import click

from .. import offline_requests, output
from . import listings
from .options import dir_option, expiry, opened


@click.group()
def attestation() -> None:
    """Certify, list and revoke devices' attestation keys."""


@attestation.command()
@dir_option
@click.argument("request", type=offline_requests.file_type)
@click.option("--out", type=offline_requests.file_type, required=True, help="Where to write the answer.")
@click.option("--id", "ids", metavar="ID", multiple=True, help="For a token. A TPM's is in the inventory.")
@click.option("--replace", is_flag=True, help="Admit a revoked TPM again, or give a token another key's ID.")
@output.json_option
def certify(
    folder: Path, request: Path, out: Path, ids: tuple[str, ...], replace: bool, as_json: bool
) -> None:
    """Answer the REQUEST of a device that has no route to the CA."""
    from authority.admin import attestation_ca

    document = offline_requests.read(request, "attestation request")
    with opened(folder) as ca:
        answer = attestation_ca.answer(ca.attestation, document, ids, replace)
    offline_requests.write(out, "attestation answer", answer)
    text = f"Certified {', '.join(answer['identifiers'])}. Give {out} to: pkenroll attestation install"
    output.result(as_json, {"identifiers": answer["identifiers"], "answer": str(out)}, text)


@attestation.command("list")
@dir_option
@output.json_option
def list_certificates(folder: Path, as_json: bool) -> None:
    """List the attestation certificates."""
    from authority.admin import attestation_ca

    with opened(folder) as ca:
        columns = ("identifier", "format", "serial", "issued", "revoked")
        listings.listing(as_json, attestation_ca.issued(ca.attestation), columns)


@attestation.command()
@dir_option
@click.argument("device", metavar="ID")
@output.json_option
def revoke(folder: Path, device: str, as_json: bool) -> None:
    """Revoke a device's attestation certificates for good. What it was already issued stays valid."""
    from authority.admin import attestation_ca

    with opened(folder) as ca:
        serials = attestation_ca.revoke(ca.attestation, device)
    output.result(as_json, {"revoked": serials}, f"Revoked: {', '.join(serials) or 'all were already'}")


@attestation.command()
@dir_option
@output.json_option
def inventory(folder: Path, as_json: bool) -> None:
    """Check the inventory and the manufacturers' certificates, and show the inventory as it is read."""
    with opened(folder) as ca:
        entries = ca.attestation.inventory.get().entries()
        output.note(f"Manufacturers' certificates: {len(ca.attestation.manufacturers.get())}")
        found = ({"identifier": name, "ek_sha256": key_hash} for name, key_hash in entries)
        listings.listing(as_json, found, ("identifier", "ek_sha256"))


@attestation.command("add-station")
@dir_option
@click.argument("name")
@click.option("--allow", metavar="PATTERN", multiple=True, required=True, help="An ID, with * for any part.")
@click.option("--may-replace", is_flag=True, help="Let it give a certified device's ID to another key.")
@click.option("--expires", metavar="DURATION", help="How long the token works, such as 30d. Default: always.")
@output.json_option
def add_station(
    folder: Path, name: str, allow: tuple[str, ...], may_replace: bool, expires: str | None, as_json: bool
) -> None:
    """Let a flashing station certify boards and tokens over HTTPS, and show its secret token once."""
    from authority.admin import stations

    with opened(folder) as ca, ca.database.writing() as connection:
        token = stations.add(connection, ca.now(), name, allow, may_replace, expiry(expires))
    output.result(as_json, {"name": name, "token": token}, token)


@attestation.command("remove-station")
@dir_option
@click.argument("name")
@output.json_option
def remove_station(folder: Path, name: str, as_json: bool) -> None:
    """Withdraw a station's token. What it certified stays valid."""
    from authority.admin import stations

    with opened(folder) as ca, ca.database.writing() as connection:
        stations.remove(connection, ca.now(), name)
    output.result(as_json, {"removed": name}, f"Removed the station {name}")


@attestation.command("stations")
@dir_option
@output.json_option
def list_stations(folder: Path, as_json: bool) -> None:
    """List the flashing stations."""
    from authority.admin import stations

    with opened(folder) as ca, ca.database.reading() as connection:
        found = stations.describe(connection)
    rows = [(each["name"], " ".join(each["allow"]), each["may_replace"], each["expires"]) for each in found]
    output.result(as_json, found, output.table(("name", "allow", "may replace", "expires"), rows))
