"""Saving what requests have noted about devices, away from those requests."""

import contextlib
import logging
import threading
from collections.abc import Iterator

from sqlalchemy import Connection

from hsm import HsmError

from ..acme.request import Service
from ..errors import AuthorityError
from ..pki.identifiers import Identifier
from ..storage import audit

SAVE_SECONDS = 10


@contextlib.contextmanager
def saving_activity(service: Service) -> Iterator[None]:
    """Every few seconds, and once more at the end."""
    ca, stopping = service.ca, threading.Event()

    def is_expected(connection: Connection, name: str) -> bool:
        return ca.attestation.knows(connection, Identifier.stored(name))

    def run() -> None:
        is_last = False
        while not is_last:
            is_last = stopping.wait(SAVE_SECONDS)
            try:
                service.activity.save(ca.database, is_expected)
            except (AuthorityError, HsmError) as error:
                audit.emit("housekeeping_failed", logging.WARNING, reason=str(error))
            except Exception:
                audit.log.exception("housekeeping_failed")

    thread = threading.Thread(target=run, name="activity", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        thread.join()
