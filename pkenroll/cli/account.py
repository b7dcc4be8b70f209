"""`pkenroll account`."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from agent.host.state.directory import State

from . import output
from .state_options import state_option

if TYPE_CHECKING:
    from agent.host.account.accounts import Connection

_ca_option = click.option("--ca", metavar="URL", help="Which account, if there are several.")
_trust_option = click.option(
    "--trust", type=click.Path(dir_okay=False, path_type=Path), help="The CA's roots from now on, PEM or DER."
)


@click.group()
def account() -> None:
    """Look after the ACME account."""


def _with_account(
    state: Path | None,
    ca: str | None,
    as_json: bool,
    act: Callable[["Connection"], Awaitable[dict[str, Any]]],
    trust: Path | None = None,
) -> None:
    import asyncio

    from agent.host.clock import SystemClock
    from agent.host.management import existing_account
    from hsm.userfiles.pem import read_certificates

    from . import logs

    async def work() -> dict[str, Any]:
        roots = read_certificates(trust) if trust else ()
        async with existing_account(State(state), ca, SystemClock(), roots) as connection:
            return await act(connection)

    logs.start()
    document = asyncio.run(work())
    output.result(as_json, document, "\n".join(f"{name}: {value}" for name, value in document.items()))


async def _change(connection: "Connection", changes: dict[str, Any]) -> dict[str, Any]:
    from agent.core.errors import EnrollError

    ours = await connection.account()
    try:
        found = await ours.update(changes)
    except EnrollError:
        # django-ca shows an account only in its reply to newAccount.
        if changes or not (reply := await ours.look_up(ours.key)):
            raise
        found = reply.json()
    return await _describe(connection, found)


async def _after(connection: "Connection", done: str) -> dict[str, Any]:
    """The account, after a change that stands whether or not the CA will show it."""
    from agent.core.errors import EnrollError

    try:
        return await _change(connection, {})
    except EnrollError as error:
        output.note(f"warning: {done}, but the CA then did not show the account: {error}")
        return await _describe(connection, {})


async def _describe(connection: "Connection", found: dict[str, Any]) -> dict[str, Any]:
    ours = await connection.account()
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
@_trust_option
@output.json_option
def update(
    state: Path | None,
    ca: str | None,
    contact: tuple[str, ...],
    no_contact: bool,
    trust: Path | None,
    as_json: bool,
) -> None:
    """Replace the account's contacts, or the roots that are trusted for its CA."""
    from agent.host.options import parse_contacts

    if (contact and no_contact) or not (contact or no_contact or trust):
        raise click.UsageError("pass either --contact or --no-contact, or pass --trust")

    async def act(connection: "Connection") -> dict[str, Any]:
        if trust:
            await connection.session.directory()  # roots that cannot verify the CA would end renewal
            connection.notes.set(roots=connection.stored_roots())
        if not (contact or no_contact):
            return await _after(connection, "the roots are replaced")
        document = await _change(connection, {"contact": parse_contacts(contact)})
        connection.notes.set(contacts=parse_contacts(contact))
        return document

    _with_account(state, ca, as_json, act, trust)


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
        return await _after(connection, "the key is changed")

    _with_account(state, ca, as_json, act)


@account.command()
@state_option
@_ca_option
@click.option("--to", metavar="URL", required=True, help="The same CA's new ACME directory.")
@_trust_option
@output.json_option
def move(state: Path | None, ca: str | None, to: str, trust: Path | None, as_json: bool) -> None:
    """Follow the CA to a new address, keeping the account, its names and every key."""
    from agent.host.account import moving
    from agent.host.options import parse_url

    async def act(connection: "Connection") -> dict[str, Any]:
        url = await moving.move(State(state), connection, parse_url(to))
        return {"url": url, "directory": parse_url(to)}

    _with_account(state, ca, as_json, act, trust)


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
