"""Replay nonces (RFC 8555 section 6.5). They run on real time."""

import collections
import hmac
import secrets
import threading
import time
from time import monotonic

from ..storage.database import Database
from ..storage.schema import spent_nonces
from ..storage.statements import fact, insert_new
from ..wire import b64, unb64

MAX_OUTSTANDING = 200_000
LIFETIME = 3600
# A spent nonce is remembered this much longer than it is valid, in case the replicas' clocks differ.
MAX_CLOCK_SKEW = 3600


class LocalNonces:
    """For one process. A restart forgets them all, which costs each client one badNonce."""

    def __init__(self) -> None:
        self._outstanding: collections.OrderedDict[str, bool] = collections.OrderedDict()
        self._lock = threading.Lock()

    def issue(self) -> str:
        nonce = secrets.token_urlsafe(16)
        with self._lock:
            self._outstanding[nonce] = True
            if len(self._outstanding) > MAX_OUTSTANDING:
                self._outstanding.popitem(last=False)
        return nonce

    def spend(self, nonce: str) -> bool:
        with self._lock:
            return self._outstanding.pop(nonce, False)

    def sweep(self) -> None:
        """The bound on their number is enough."""


class SharedNonces:
    """For replicas: time, random bytes and a MAC. Issuing stores nothing; spending inserts a unique row."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._offset, self._steady_from = time.time() - monotonic(), 0.0
        with database.reading() as connection:
            self._key = bytes.fromhex(fact(connection, "nonce_key") or "")

    def _sealed(self, body: bytes) -> bytes:
        return body + hmac.digest(self._key, body, "sha256")[:12]

    def issue(self) -> str:
        return b64(self._sealed(int(time.time()).to_bytes(5) + secrets.token_bytes(16)))

    def spend(self, nonce: str) -> bool:
        raw = unb64(nonce)
        body = raw[:21]
        if not hmac.compare_digest(raw, self._sealed(body)):
            return False
        if time.time() - int.from_bytes(body[:5]) > LIFETIME:
            return False
        with self._database.reading() as connection:
            return insert_new(connection, spent_nonces, nonce=body)

    def sweep(self) -> None:
        before, self._offset = self._offset, time.time() - monotonic()
        if self._offset - before > MAX_CLOCK_SKEW:
            # If the clock is wrong and comes back, the nonces that now look old will be fresh again.
            self._steady_from = monotonic() + LIFETIME + MAX_CLOCK_SKEW
        if monotonic() < self._steady_from:
            return
        oldest = int(time.time() - LIFETIME - MAX_CLOCK_SKEW).to_bytes(5)
        with self._database.reading() as connection:
            connection.execute(spent_nonces.delete().where(spent_nonces.c.nonce < oldest))
