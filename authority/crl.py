"""Revocation lists, one for each issuing key."""

import threading
from typing import NamedTuple

from sqlalchemy import func, select

from .context import Authority
from .storage.database import fact, set_fact
from .storage.schema import revocations

BACKDATE = 60
# A list is signed again after this share of its lifetime, and at once after a revocation.
REFRESHES_PER_LIFETIME = 10


class _Signed(NamedTuple):
    der: bytes
    time: int
    revocations: int


class RevocationLists:
    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._signed: dict[int, _Signed] = {}
        self._lock = threading.Lock()

    def current(self, issuer: int) -> bytes:
        count = select(func.count()).select_from(revocations).where(revocations.c.issuer == issuer)
        with self._ca.database.reading() as connection:
            total = connection.execute(count).scalar_one()
        now, fresh_for = self._ca.now(), self._ca.settings.crl_lifetime // REFRESHES_PER_LIFETIME
        with self._lock:
            last = self._signed.get(issuer)
            if last is None or last.revocations < total or not 0 <= now - last.time < fresh_for:
                last = self._signed[issuer] = _Signed(self._sign(issuer, now), now, total)
        return last.der

    def _sign(self, issuer: int, now: int) -> bytes:
        lifetime, row = self._ca.settings.crl_lifetime, revocations.c
        # RFC 5280 section 3.3: an entry stays until a list from after the certificate's expiry has held it.
        listed = select(row.serial, row.time, row.reason).where(
            row.issuer == issuer, row.not_after > now - lifetime
        )
        with self._ca.database.writing() as connection:
            # Never less than the time, so that the numbers go on rising after a backup is restored.
            number = max(int(fact(connection, "crl_number", lock=True) or 0) + 1, now)
            set_fact(connection, "crl_number", str(number))
            entries = [(int(serial, 16), time, reason) for serial, time, reason in connection.execute(listed)]
        return self._ca.issuers[issuer].sign_crl(number, now - BACKDATE, now + lifetime, entries)
