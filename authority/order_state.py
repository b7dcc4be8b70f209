"""An order with its authorizations and challenges: one stored document, and one state machine.

The field names of these classes are the stored format.
"""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, select

from .context import Authority
from .errors import Problem, not_found
from .pki import publickeys
from .pki.identifiers import POP, Identifier
from .pki.proofs import CSR
from .pki.publickeys import PublicKey
from .storage.schema import orders
from .storage.statements import Prepared
from .wire import unb64

OPEN = ("pending", "ready")
UNSETTLED = ("pending", "processing")

# An order that ends this much later than a new one would was made while the clock was ahead.
MAX_CLOCK_SKEW = 86400

_DOCUMENT = select(orders.c.account, orders.c.document).where(orders.c.id == bindparam("order"))
_READ, _LOCK = Prepared(_DOCUMENT), Prepared(_DOCUMENT.with_for_update())
_INSERT = Prepared(orders.insert())
_UPDATE = Prepared(orders.update().where(orders.c.id == bindparam("order")))


@dataclass
class Challenge:
    """`shown` goes to the client. `material` checks a proof, and lasts only until the challenge settles."""

    type: str
    shown: dict[str, Any]
    is_proof: bool = False
    material: str = ""
    status: str = "pending"
    validated: int = 0
    error: dict[str, Any] | None = None
    # While a validator runs: what it looks for, where, and the real time at which to presume it dead.
    key_authorization: str = ""
    delivery: str = ""
    lease: float = 0


@dataclass
class Authorization:
    name: str
    challenges: list[Challenge]
    way: str = ""  # what authorized the name: an invitation, or a challenge
    evidence: str = ""
    status: str = "pending"

    @property
    def identifier(self) -> Identifier:
        return Identifier.stored(self.name)

    def settle(self) -> None:
        """It takes every proof and, unless the name is invited, one identifier challenge."""
        if self.status != "pending":
            return
        proven = all(each.status == "valid" for each in self.challenges if each.is_proof)
        if any(each.status == "invalid" for each in self.challenges):
            self.status = "invalid"
        elif proven and (self.way or self.identifier == POP):
            self.status = "valid"


@dataclass
class Order:
    id: str
    account: str
    expires: int
    authorizations: list[Authorization]
    dialect: str = CSR
    key: str = ""  # exactly as it was received
    order_hash: str = ""
    needs_csr: bool = True
    profile: str = ""
    echoed: dict[str, Any] = field(default_factory=dict)
    replaces: str = ""
    status: str = "pending"
    error: dict[str, Any] | None = None
    serial: str = ""

    @property
    def identifiers(self) -> list[Identifier]:
        """Those that go in the certificate."""
        return [each.identifier for each in self.authorizations if each.identifier != POP]

    def public_key(self) -> PublicKey:
        return publickeys.parse(unb64(self.key))

    def authorization(self, position: str) -> Authorization:
        if int(position) >= len(self.authorizations):
            raise not_found("authorization")
        return self.authorizations[int(position)]

    def settle(self, ca: Authority) -> None:
        """Follow the challenges, the time and the configuration (RFC 8555 section 7.1.6)."""
        has_expired = not ca.now() < self.expires <= latest_expiry(ca)
        for authorization in self.authorizations:
            authorization.settle()
            if has_expired and authorization.status in ("pending", "valid"):
                authorization.status = "expired"
        if self.status in OPEN:
            self._follow_authorizations(ca)
        if self.status not in OPEN:
            # device-attest -10 section 7.2: an attestation is not kept longer than it is needed.
            for authorization in self.authorizations:
                authorization.evidence = ""

    def _follow_authorizations(self, ca: Authority) -> None:
        failed = next((each for each in self.authorizations if each.status not in ("pending", "valid")), None)
        if self.dialect not in ca.settings.proofs:
            self.fail(Problem("popNotSupported", f"this CA no longer takes {self.dialect} orders").document)
        elif failed:
            fallback = Problem("unauthorized", f"the authorization for {failed.name} is {failed.status}")
            self.fail(next((each.error for each in failed.challenges if each.error), fallback.document))
        elif all(each.status == "valid" for each in self.authorizations):
            self.status = "ready"

    def fail(self, error: dict[str, Any]) -> None:
        """End the order and all that is still open in it, destroying the proof material."""
        self.status, self.error = "invalid", error
        for authorization in self.authorizations:
            if authorization.status == "pending":
                authorization.status = "invalid"
            for challenge in authorization.challenges:
                if challenge.status in UNSETTLED and (challenge.is_proof or challenge.status == "processing"):
                    challenge.status, challenge.material = "invalid", ""

    def stored(self) -> str:
        return json.dumps(self, default=vars, separators=(",", ":"))


def latest_expiry(ca: Authority) -> int:
    return ca.now() + ca.settings.order_lifetime + MAX_CLOCK_SKEW


def _restore(text: str) -> Order:
    order = json.loads(text)
    for each in order["authorizations"]:
        each["challenges"] = [Challenge(**challenge) for challenge in each["challenges"]]
    order["authorizations"] = [Authorization(**each) for each in order["authorizations"]]
    return Order(**order)


def _document(connection: Connection, order_id: str, account: str | None, lock: bool) -> str:
    row = (_LOCK if lock else _READ).first(connection, order=order_id)
    if row is None:
        raise not_found("order")
    if account not in (None, row.account):
        raise Problem("unauthorized", "this is another account's resource")
    return str(row.document)


def insert(connection: Connection, order: Order) -> None:
    row = {"id": order.id, "account": order.account, "status": order.status, "expires": order.expires}
    _INSERT.run(connection, **row, dialect=order.dialect, document=order.stored())


@contextlib.contextmanager
def editing(ca: Authority, connection: Connection, order_id: str, account: str | None) -> Iterator[Order]:
    """Lock an order, inside a transaction, and store what becomes of it."""
    before = _document(connection, order_id, account, lock=True)
    order = _restore(before)
    secrets = _count_material(order)
    order.settle(ca)
    yield order
    order.settle(ca)
    if (after := order.stored()) != before:
        _UPDATE.run(connection, order=order.id, status=order.status, document=after)
    if _count_material(order) < secrets:
        ca.database.secret_deleted()


def _count_material(order: Order) -> int:
    proofs = sum(bool(challenge.material) for each in order.authorizations for challenge in each.challenges)
    return proofs + sum(bool(each.evidence) for each in order.authorizations)


def read(ca: Authority, order_id: str, account: str) -> Order:
    with ca.database.reading() as connection:
        order = _restore(_document(connection, order_id, account, lock=False))
    status = order.status
    order.settle(ca)
    if order.status == status:
        return order
    # Whatever a client has seen must stay true, even if the clock goes back.
    with ca.database.writing() as connection, editing(ca, connection, order_id, account) as order:
        return order


def open_orders(
    connection: Connection, condition: ColumnElement[bool], limit: int | None = None
) -> list[str]:
    """Sorted, so that replicas lock them in the same order."""
    query = select(orders.c.id).where(orders.c.status.in_(OPEN), condition)
    return sorted(connection.scalars(query.limit(limit)))


def cancel_orders(ca: Authority, connection: Connection, account: str) -> None:
    for order_id in open_orders(connection, orders.c.account == account):
        with editing(ca, connection, order_id, account) as order:
            if order.status in OPEN:
                order.fail(Problem("unauthorized", "the account was closed").document)
