"""Revocation lists, one for each issuing key."""

import logging
import threading
from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import ColumnElement, func, select

from hsm import HsmError

from .context import Authority
from .errors import AuthorityError, try_later
from .storage import audit
from .storage.schema import revocations
from .storage.statements import fact, set_fact

BACKDATE = 60
# A list is signed again after this share of its lifetime, and at once after a revocation.
REFRESHES_PER_LIFETIME = 10
# A longer list is never built for a request: `refresh` does that, and requests get the last one.
MAX_ENTRIES_ON_REQUEST = 2000
BATCH = 5000


class _Signed(NamedTuple):
    der: bytes
    time: int
    entries: int


class RevocationLists:
    def __init__(self, ca: Authority) -> None:
        self._ca = ca
        self._lifetime = ca.settings.crl_lifetime
        self._signed: dict[int, _Signed] = {}
        self._locks: dict[int, threading.Lock] = {}
        self._failing: set[int] = set()

    def issuers(self) -> list[int]:
        """Those whose certificates let them sign a list."""
        issuers = self._ca.issuers
        return [number for number in issuers.numbers() if issuers.chain(number).constraints.may_sign_crls]

    def current(self, issuer: int) -> bytes:
        """With every revocation so far, however long that takes."""
        with self._locks.setdefault(issuer, threading.Lock()):
            last, now = self._signed.get(issuer), self._ca.now()
            if (
                last is None
                or not 0 <= now - last.time < self._lifetime // REFRESHES_PER_LIFETIME
                or last.entries != self._count(issuer, last.time)
            ):
                last = self._signed[issuer] = self._sign(issuer, now)
        return last.der

    def refresh(self) -> None:
        for issuer in self.issuers():
            self._try_current(issuer)

    def for_request(self, issuer: int) -> bytes:
        """The last list, for as long as it is valid, stands in for one that is long or cannot be made."""
        last = self._signed.get(issuer)
        if last is None or (last.entries <= MAX_ENTRIES_ON_REQUEST and issuer not in self._failing):
            self._try_current(issuer, if_short=True)
        last = self._signed.get(issuer)
        if last is None or not last.time - BACKDATE <= self._ca.now() < last.time + self._lifetime:
            raise try_later("the CA cannot make this revocation list just now")
        return last.der

    def _try_current(self, issuer: int, if_short: bool = False) -> None:
        try:
            if not if_short or self._count(issuer, self._ca.now()) <= MAX_ENTRIES_ON_REQUEST:
                self.current(issuer)
        except (AuthorityError, HsmError) as error:
            if issuer not in self._failing:
                audit.emit("crl_not_refreshed", logging.WARNING, issuer=issuer, reason=str(error))
            self._failing.add(issuer)
        else:
            self._failing.discard(issuer)

    def _listed(self, issuer: int, now: int) -> ColumnElement[bool]:
        # RFC 5280 section 3.3: an entry stays until a list from after the certificate's expiry has held it.
        return (revocations.c.issuer == issuer) & (revocations.c.not_after > now - self._lifetime)

    def _count(self, issuer: int, now: int) -> int:
        with self._ca.database.reading() as connection:
            return connection.execute(select(func.count()).where(self._listed(issuer, now))).scalar_one()

    def _sign(self, issuer: int, now: int) -> _Signed:
        signer, row, entries = self._ca.issuers[issuer], revocations.c, 0
        with self._ca.database.writing() as connection:
            # Never less than the time, so that the numbers go on rising after a backup is restored.
            number = max(int(fact(connection, "crl_number", lock=True) or 0) + 1, now)
            set_fact(connection, "crl_number", str(number))

        def revoked() -> Iterator[tuple[int, int, int]]:
            nonlocal entries
            query = select(row.serial, row.time, row.reason).where(self._listed(issuer, now))
            with self._ca.database.reading() as connection:
                for batch in connection.execute(query).partitions(BATCH):
                    entries += len(batch)
                    # A revocation may have been recorded while the clock was ahead.
                    yield from ((int(serial, 16), min(time, now), reason) for serial, time, reason in batch)

        signed = signer.sign_crl(number, now - BACKDATE, now + self._lifetime, revoked())
        return _Signed(signed, now, entries)
