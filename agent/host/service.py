"""Renewing whatever is due in a state directory: once, or for as long as the process runs."""

import logging
import os
from collections.abc import Callable

from agent.core.acme import schedule
from agent.core.acme.replies import NotYetValid
from agent.core.interfaces import Clock

from . import hooks
from .health import seconds_to_wait
from .renewal import FAILURES, describe, renew_if_due
from .state.directory import State
from .state.store import CertificateStore

LONGEST_SLEEP = 600  # seconds; bounds how late a new certificate, a clock jump or a resume is noticed
START_SPREAD = 30  # seconds over which a fleet that powers up together reaches the CA

log = logging.getLogger("pkenroll")


async def renew(store: CertificateStore, clock: Clock, force: bool = False, look: bool = False) -> bool:
    """True if a certificate was issued. `look` asks the CA even if it is not yet time to."""
    async with store.state.locked():
        # Another process may have done the work while we waited for the lock.
        wait = seconds_to_wait(store, clock.now() or 0)
        if wait == 0 or (force and store.settings().ca) or (look and wait is not None):
            return await renew_if_due(store, clock, force)
        await hooks.deploy(store)
        return False


async def serve(state: State, clock: Clock, after_round: Callable[[], None] = lambda: None) -> None:
    """Never returns. Pauses are measured by a monotonic timer."""
    if all(os.path.exists(state.live / name) for name in state.names()):
        after_round()
        await clock.sleep(schedule.jitter(os.urandom(8), START_SPREAD))
    # A clock may start from the same wrong time at every boot, so the CA is asked once at the start.
    look = True
    while True:
        waits = [await _check_renewal(CertificateStore(state, name), clock, look) for name in state.names()]
        look = False
        after_round()
        await clock.sleep(min([LONGEST_SLEEP, *waits]))


async def _check_renewal(store: CertificateStore, clock: Clock, look: bool) -> int:
    """Do what is needed now, and return the seconds until there is more."""
    fields, least = {"fields": {"certificate": store.name}}, 1
    try:
        if (look or seconds_to_wait(store, clock.now() or 0) == 0) and await renew(store, clock, look=look):
            log.info("a new certificate is live", extra=fields)
    except NotYetValid as wait_for_start:
        log.info("%s", wait_for_start, extra=fields)
        least = schedule.FIRST_RETRY
    except Exception as error:
        # One certificate's surprise must not end the renewal of the others, or its own.
        log.error("%s", describe(error), extra=fields, exc_info=not isinstance(error, FAILURES))
        least = schedule.FIRST_RETRY  # for a failure that could not be recorded with its back-off
    try:
        wait = seconds_to_wait(store, clock.now() or 0)
    except Exception:  # the next round reports it
        return LONGEST_SLEEP
    return LONGEST_SLEEP if wait is None else wait or least
