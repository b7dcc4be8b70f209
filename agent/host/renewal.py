"""Renewing one certificate: repair it, ask when it is due, renew it, deploy it, and plan the next look.

The local clock only decides when to ask. Whether to renew is decided on the CA's time, so a clock that jumps
neither delays a renewal for long nor causes one.
"""

import logging
from contextlib import suppress
from dataclasses import replace

from agent.core.acme import renewal_info, schedule
from agent.core.acme.replies import NotYetValid
from agent.core.errors import EnrollError, TryLater
from agent.core.interfaces import Clock
from hsm import HsmError

from . import hooks
from .account.accounts import AccountSettings, Connection, connect
from .health import CLOCK_SLACK, history, is_revoked, timestamp
from .ordering import obtain
from .state.account_folders import present_url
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
    """Put right what damage, or an `account move` that was cut short, has left."""
    for generation in store.generations():
        if url := generation.settings.ca:
            generation.change_settings(replace(generation.settings, ca=present_url(store.state, url)))
    if repaired := store.repair():
        log.warning("%s", repaired)
    with suppress(*FAILURES):  # at once, since systemd resets the folder's mode; deploying reports a failure
        if (live := store.live()) and live.settings.group:
            store.share(live.settings.group)


async def _check_and_order(store: CertificateStore, connection: Connection, force: bool) -> bool:
    live, staged = store.live(), store.next()
    is_early = False
    if live and not (force or staged):
        if is_revoked(store, live):
            return False
        decision = await _decide(store, live, connection)
        if not decision.is_due:
            return False
        is_early = decision.is_early
    if live and live.settings.ca == connection.session.directory_url:
        await connection.session.directory()  # an outage says nothing against new settings
        if staged and staged.repeats(live) and not force:  # a renewal that an earlier run began
            is_early = _decide_offline(store, live, connection).is_early
    try:
        await obtain(store, store.settings(), connection, force)
    except NotYetValid:
        raise
    except Exception:
        if live and staged and not staged.repeats(live) and _decide_offline(store, live, connection).is_due:
            log.warning("the new settings do not work, so the live certificate is renewed with its own")
            store.abandon()
        raise
    fresh = store.live()
    assert fresh is not None
    store.status().set(early=fresh.certificate().serial.hex() if is_early else None)
    _record_decision(store, fresh, connection, None, 0)
    store.status().set(failures=None)  # or a hook that always fails would stretch the waits past the lifetime
    return True


def _decide_offline(store: CertificateStore, live: Generation, connection: Connection) -> schedule.Decision:
    """By the time of the CA's last reply, without asking for its window."""
    return schedule.decide(live.certificate(), connection.session.now() or 0, history(store, live))


async def _decide(store: CertificateStore, live: Generation, connection: Connection) -> schedule.Decision:
    """Ask the CA for its window and its time."""
    certificate, session = live.certificate(), connection.session
    behind = (session.clock.now() or 0) < certificate.not_before - CLOCK_SLACK
    unknown = (
        f"time unknown: the clock says {timestamp(session.clock.now())}, before the certificate was issued"
    )
    try:
        window, again = await renewal_info.ask_window(session, certificate)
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
) -> schedule.Decision:
    certificate, session = live.certificate(), connection.session
    local, now = session.clock.now() or 0, session.now() or 0
    decision = schedule.decide(certificate, now, history(store, live), window, again)
    wait = decision.wait
    if local + CLOCK_SLACK < certificate.not_before:
        # One of the two clocks is wrong. If it was the CA's, a reply that comes soon will show that.
        wait = min(wait, now - (live.received or 0))
    store.status().set(
        serial=certificate.serial.hex(),
        renew_at=decision.renew_at,
        checked=local,
        next_check=local + max(wait, schedule.SHORTEST_CHECK),
        skew=now - local if abs(now - local) > CLOCK_SLACK else None,
    )
    return decision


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
    seed = (
        certificate.serial
        if certificate
        else "".join(i for g in store.generations() for i in g.settings.ids).encode()
    )
    failed = schedule.History(failures=failures, retry_after=getattr(error, "retry_after", 0))
    delay = schedule.decide(certificate, now, failed, seed=seed).wait
    if isinstance(error, NotYetValid):  # nothing has failed
        failures, delay = 0, error.retry_after
    serial = certificate.serial.hex() if certificate else None
    try:
        status.set(
            failures=failures or None,
            last_error=describe(error),
            checked=now,
            next_check=now + delay,
            serial=serial,
            renew_at=status.get("renew_at") if status.get("serial") == serial else None,
            skew=None,
        )
    except OSError as full:
        log.warning("the failure could not be recorded: %s", describe(full))
