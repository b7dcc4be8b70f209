"""Renewing one certificate: repair it, ask the CA when it is due, renew it, deploy it, and plan the next look.

The local clock only decides when to ask. Whether to renew is decided on the CA's time, so a clock that jumps
neither delays a renewal for long nor causes one.
"""

import logging
from contextlib import suppress

from agent.core.acme import schedule
from agent.core.errors import EnrollError, TryLater
from agent.core.interfaces import Clock
from hsm import HsmError

from . import hooks
from .accounts import AccountSettings, Connection, connect
from .health import CLOCK_SLACK, is_revoked, timestamp
from .ordering import obtain
from .state.generation import Generation
from .state.records import Damaged
from .state.store import CertificateStore

FAILURES = (EnrollError, HsmError, OSError)

log = logging.getLogger("pkenroll")


async def renew_if_due(
    store: CertificateStore,
    clock: Clock,
    force: bool = False,
    account_settings: AccountSettings | None = None,
) -> bool:
    """True if a certificate was issued. A failure is recorded, then raised. The caller holds the lock."""
    try:
        repair(store)
        try:
            async with connect(store.state, store.settings().ca, clock, account_settings) as connection:
                issued = await _check_and_order(store, connection, force)
        except FAILURES:
            # Whatever became of the CA, the application gets the live pair. The CA's error decides the wait.
            with suppress(hooks.HookFailed):
                await hooks.deploy(store)
            raise
        await hooks.deploy(store)
    except Exception as error:
        _record_failure(store, clock, error)
        raise
    store.status().set(failures=None, last_error=None)
    return issued


def repair(store: CertificateStore) -> None:
    if repaired := store.repair():
        log.warning("%s", repaired)


async def _check_and_order(store: CertificateStore, connection: Connection, force: bool) -> bool:
    live, staged = store.live(), store.next()
    is_routine = not (force or staged)
    if live and is_routine and (is_revoked(store, live) or not await _is_due(store, live, connection)):
        return False
    if live and live.settings.ca == connection.session.directory_url:
        await connection.session.directory()  # an outage says nothing against new settings
    try:
        await obtain(store, store.settings(), connection)
    except Exception:
        now = connection.session.now() or 0
        if (
            live
            and staged
            and not staged.repeats(live)
            and now >= schedule.renewal_time(live.certificate(), None)
        ):
            log.warning("the new settings do not work, so the live certificate is renewed with its own")
            store.abandon()
        raise
    fresh = store.live()
    assert fresh is not None
    _record_decision(store, fresh, connection, None, 0)
    store.status().set(failures=None)  # or a hook that always fails would stretch the waits past the lifetime
    return True


async def _is_due(store: CertificateStore, live: Generation, connection: Connection) -> bool:
    """Ask the CA for its window and its time; True if the certificate is due."""
    certificate, session = live.certificate(), connection.session
    behind = (session.clock.now() or 0) < certificate.not_before - CLOCK_SLACK
    unknown = (
        f"time unknown: the clock says {timestamp(session.clock.now())}, before the certificate was issued"
    )
    try:
        window, again = await schedule.ask_window(session, certificate)
    except TryLater as error:
        raise TryLater(f"{unknown}; {error}", error.retry_after) if behind else error from None
    if behind and session.ca_time is None:
        raise TryLater(unknown)
    return _record_decision(store, live, connection, window, again)


def _record_decision(
    store: CertificateStore,
    live: Generation,
    connection: Connection,
    window: tuple[int, int] | None,
    again: int,
) -> bool:
    certificate, session = live.certificate(), connection.session
    local, now = session.clock.now() or 0, session.now() or 0
    renew_at = schedule.renewal_time(certificate, window, live.received)
    again = again or schedule.check_interval(certificate.not_after - certificate.not_before)
    store.status().set(
        serial=certificate.serial.hex(),
        renew_at=renew_at,
        checked=local,
        next_check=local + min(again, max(renew_at - now, schedule.SHORTEST_CHECK)),
        skew=now - local if abs(now - local) > CLOCK_SLACK else None,
    )
    return now >= renew_at


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error) if isinstance(error, FAILURES) else f"an unexpected {type(error).__name__}: {error}"


def _record_failure(store: CertificateStore, clock: Clock, error: Exception) -> None:
    if not store.folder.is_dir():
        return
    try:
        live = store.live()
    except Damaged:
        live = None
    status, certificate, now = store.status(), live.certificate() if live else None, clock.now() or 0
    failures = (status.get("failures") or 0) + 1
    lifetime = certificate.not_after - certificate.not_before if certificate else None
    seed = (
        certificate.serial
        if certificate
        else "".join(i for g in store.generations() for i in g.settings.ids).encode()
    )
    delay = schedule.retry_delay(failures, lifetime, seed, getattr(error, "retry_after", 0))
    serial = certificate.serial.hex() if certificate else None
    try:
        status.set(
            failures=failures,
            last_error=describe(error),
            checked=now,
            next_check=now + delay,
            serial=serial,
            renew_at=status.get("renew_at") if status.get("serial") == serial else None,
            skew=None,
        )
    except OSError as full:
        log.warning("the failure could not be recorded: %s", describe(full))
