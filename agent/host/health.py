"""How a certificate stands, from its files alone: no lock, no network and no cryptography.

`status.json` holds, by the local clock, when the CA was last asked (`checked`) and is next to be
(`next_check`); the CA's lead over that clock (`skew`); and by the CA's clock, `renew_at` for the certificate
`serial`. `early` is the serial of a certificate that an early renewal gave.
"""

import time
from dataclasses import dataclass

from agent.core.acme import schedule
from agent.core.errors import EnrollError

from .state.generation import Generation
from .state.records import Damaged
from .state.store import CertificateStore

CLOCK_SLACK = 300  # seconds by which a clock may differ from the CA's and still be believed

# state: exit status
STATES = {
    "valid": 0,
    "due": 75,
    "failing": 75,
    "not deployed": 75,
    "time unknown": 75,
    "not enrolled": 1,
    "expired": 1,
    "revoked": 1,
    "damaged": 1,
    "unreadable": 1,
}


@dataclass
class Health:
    """The fields are the JSON of `pkenroll status`."""

    name: str
    state: str
    identifiers: list[str]
    key_type: str | None = None
    key_held: str | None = None
    ca: str | None = None
    live: str | None = None
    serial: str | None = None
    not_before: str | None = None
    not_after: str | None = None
    next_renewal: str | None = None
    next_check: str | None = None
    failures: int = 0
    last_error: str | None = None


def timestamp(seconds: int | None) -> str | None:
    return None if seconds is None else time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def is_deployed(store: CertificateStore, live: Generation) -> bool:
    return not live.settings.deploy_hook or store.status().get("deployed") == live.certificate().serial.hex()


def is_revoked(store: CertificateStore, live: Generation) -> bool:
    return bool(store.status().get("revoked") == live.certificate().serial.hex())


def history(store: CertificateStore, live: Generation) -> schedule.History:
    return schedule.History(live.received, store.status().get("early") == live.certificate().serial.hex())


def seconds_to_wait(store: CertificateStore, now: int) -> int | None:
    """Until the certificate next needs the CA or a repair; None if it is not this agent's to renew."""
    status = store.status()
    try:
        live = store.live()
        if not store.settings().ca or (live and is_revoked(store, live) and not store.next()):
            return None
        serial = live.certificate().serial.hex() if live else None
    except Damaged:
        serial = None
    # A clock that has gone back before the last check says nothing about what is due.
    waiting = status.get("serial") == serial and (status.get("checked") or 0) <= now
    return max(0, (status.get("next_check") or 0) - now) if waiting else 0


def health(store: CertificateStore, now: int) -> Health:
    report = Health(store.name, "not enrolled", [])
    try:
        status = store.status()
        report.failures, report.last_error = status.get("failures") or 0, status.get("last_error")
        report.next_check = timestamp(status.get("next_check"))
        settings = store.settings()
        report.identifiers, report.key_type, report.ca = settings.ids, settings.key_type, settings.ca or None
        if live := store.live():
            _describe(report, store, live, now)
    except (EnrollError, OSError) as error:
        report.state, report.last_error = (
            "damaged" if isinstance(error, Damaged) else "unreadable",
            str(error),
        )
    return report


def _describe(report: Health, store: CertificateStore, live: Generation, now: int) -> None:
    status, certificate, settings = store.status(), live.certificate(), live.settings
    report.identifiers, report.key_type, report.ca = settings.ids, settings.key_type, settings.ca or None
    report.key_held, report.live, report.serial = live.held, str(store.link), certificate.serial.hex()
    report.not_before, report.not_after = timestamp(certificate.not_before), timestamp(certificate.not_after)
    renew_at = status.get("serial") == report.serial and status.get("renew_at")
    renew_at = renew_at or schedule.decide(certificate, certificate.not_after, history(store, live)).renew_at
    report.next_renewal = None if is_revoked(store, live) else timestamp(renew_at)
    if (status.get("checked") or 0) <= now <= (status.get("next_check") or 0) + CLOCK_SLACK:
        now += status.get("skew") or 0
    findings = {
        "revoked": is_revoked(store, live),
        "time unknown": now < certificate.not_before - CLOCK_SLACK,
        "expired": now > certificate.not_after,
        "not deployed": not is_deployed(store, live),
        "failing": report.failures > 0,
        # A timer may take a while to come round: half of what is left is still on time.
        "due": now > (renew_at + certificate.not_after) // 2,
    }
    report.state = next((state for state, found in findings.items() if found), "valid")
