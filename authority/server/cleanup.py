"""Ending orders that can no longer succeed, and deleting rows that nothing needs any more."""

import contextlib

from sqlalchemy import ColumnElement, select

from hsm.errors import BadInput

from .. import order_state
from ..acme.request import Service
from ..context import Authority
from ..errors import Problem
from ..pki.proofs import CSR, DIALECTS
from ..storage.schema import orders, validations

BATCH = 500
KEEP_EXPIRED_ORDERS = 7 * 86400


def _settle(ca: Authority, condition: ColumnElement[bool]) -> int:
    with ca.database.reading() as connection:
        found = order_state.open_orders(connection, condition, BATCH)
    for order_id in found:
        try:
            with ca.database.writing() as connection, order_state.editing(ca, connection, order_id, None):
                pass
        except Problem:
            pass  # another replica has deleted it
    return len(found)


def end_unsupported_orders(ca: Authority) -> None:
    """-07 section 1.7: orders do not outlive their dialect's being switched off."""
    for name in {*DIALECTS, CSR} - set(ca.settings.proofs):
        while _settle(ca, orders.c.dialect == name):
            pass


def expire(ca: Authority) -> None:
    _settle(ca, orders.c.expires <= ca.now())
    _settle(ca, orders.c.expires > order_state.latest_expiry(ca))
    ca.database.scrub()
    with contextlib.suppress(BadInput):  # an edit is indexed without waiting for a request to need it
        ca.attestation.inventory.get()


def sweep(service: Service) -> bool:
    """Delete one batch, so that no request waits long. True if there may be more."""
    ca, row = service.ca, orders.c
    service.clock.check()
    service.clock.record()
    old = select(row.id).where(
        row.status.in_(("valid", "invalid")), row.expires < ca.now() - KEEP_EXPIRED_ORDERS
    )
    with ca.database.writing() as connection:
        deleted = connection.execute(orders.delete().where(row.id.in_(old.limit(BATCH)))).rowcount
        connection.execute(validations.delete().where(validations.c.expires <= ca.now()))
        connection.execute(validations.delete().where(validations.c.expires > order_state.latest_expiry(ca)))
    service.nonces.sweep()
    return deleted == BATCH
