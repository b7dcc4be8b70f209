"""`pkenroll account`."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.host.state.directory import State

from . import output
from .state_options import state_option

if TYPE_CHECKING:
    from agent.host.accounts import Connection

_ca_option = click.option("--ca", metavar="URL", help="Which account, if there are several.")


@click.group()
def account() -> None:
    """Look after the ACME account."""


def _with_account(
    state: Path | None,
    ca: str | None,
    as_json: bool,
    act: Callable[["Connection"], Awaitable[dict[str, Any]]],
) -> None:
    import asyncio

    from agent.host.clock import SystemClock
    from agent.host.management import existing_account

    from . import logs

    async def work() -> dict[str, Any]:
        async with existing_account(State(state), ca, SystemClock()) as connection:
            return await act(connection)

    logs.start()
    document = asyncio.run(work())
    output.result(as_json, document, "\n".join(f"{name}: {value}" for name, value in document.items()))


async def _change(connection: "Connection", changes: dict[str, Any]) -> dict[str, Any]:
    ours = await connection.account()
    found = await ours.update(changes)
    return {
        "url": await ours.url(),
        "status": found.get("status"),
        "contact": found.get("contact") or [],
        "key_held": ours.key.held,
    }


@account.command()
@state_option
@_ca_option
@output.json_option
def show(state: Path | None, ca: str | None, as_json: bool) -> None:
    """Ask the CA about the account."""
    _with_account(state, ca, as_json, lambda connection: _change(connection, {}))


@account.command()
@state_option
@_ca_option
@click.option("--contact", metavar="EMAIL", multiple=True, help="A contact; may be repeated.")
@click.option("--no-contact", is_flag=True, help="Remove every contact.")
@output.json_option
def update(
    state: Path | None, ca: str | None, contact: tuple[str, ...], no_contact: bool, as_json: bool
) -> None:
    """Replace the account's contacts."""
    from agent.host.options import parse_contacts

    if bool(contact) == no_contact:
        raise click.UsageError("pass either --contact or --no-contact")

    async def act(connection: "Connection") -> dict[str, Any]:
        document = await _change(connection, {"contact": parse_contacts(contact)})
        connection.notes.set(contacts=parse_contacts(contact))
        return document

    _with_account(state, ca, as_json, act)


@account.command()
@state_option
@_ca_option
@click.option(
    "--account-key", metavar="FILE|URI", help="The new key, or where to make it. Default: beside the old."
)
@output.json_option
def rollover(state: Path | None, ca: str | None, account_key: str | None, as_json: bool) -> None:
    """Give the account a new key."""

    async def act(connection: "Connection") -> dict[str, Any]:
        await connection.roll_over(account_key)
        return await _change(connection, {})

    _with_account(state, ca, as_json, act)


@account.command()
@state_option
@_ca_option
@output.confirmation_option("The account will never again renew or revoke. Deactivate it?")
@output.json_option
def deactivate(state: Path | None, ca: str | None, as_json: bool) -> None:
    """End the account for good. Its certificates stay valid."""

    async def act(connection: "Connection") -> dict[str, Any]:
        document = await _change(connection, {"status": "deactivated"})
        connection.notes.set(deactivated=True)
        return document

    _with_account(state, ca, as_json, act)


@account.command()
@state_option
@_ca_option
@output.confirmation_option("The account's key will be deleted. Go on?")
@output.json_option
def forget(state: Path | None, ca: str | None, as_json: bool) -> None:
    """Give up an account whose key no longer works; the next order makes a new one."""

    async def act(connection: "Connection") -> dict[str, Any]:
        url = connection.notes.get("account")
        connection.forget_account()
        return {"url": url, "status": "forgotten"}

    _with_account(state, ca, as_json, act)
