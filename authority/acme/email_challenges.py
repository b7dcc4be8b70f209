"""email-reply-00 (RFC 8823) and the -05 email delivery, up to the reply: limits, and the challenge mail.

The first part of the token goes only to the mailbox. The CA keeps its hash.
"""

import functools
import hashlib
import logging
import re
import secrets
import time
from collections.abc import Iterator

from sqlalchemy import ColumnElement, Connection, select

from .. import order_state
from ..context import Authority
from ..errors import Problem
from ..order_state import Challenge, Order
from ..settings import Email
from ..storage import audit
from ..storage.schema import certificates, certified, challenge_mails
from .request import Service

DAY = 86400
# A multiple of 3, so that a client that joins the token's two parts as bytes gets the same token.
TOKEN_BYTES = 24
# A mail that is neither sent nor failed after this long was in a process that has died.
SENDING_SECONDS = 300
# The lease of a challenge that waits for the client or its reply, which no validator takes over.
NO_LEASE = float(2**53)

_MAIL = challenge_mails.c


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


def waiting(order: Order) -> Iterator[tuple[int, Challenge]]:
    """The challenges that a reply could settle, each with the position of its authorization."""
    for position, authorization in enumerate(order.authorizations):
        if authorization.name.startswith("email:") and authorization.status == order.status == "pending":
            for challenge in authorization.challenges:
                if not challenge.is_proof and challenge.status in order_state.UNSETTLED:
                    yield position, challenge


def row_of(order_id: str, position: int) -> ColumnElement[bool]:
    return (_MAIL.order_id == order_id) & (_MAIL.position == position)


def reserve(ca: Authority, connection: Connection, order: Order) -> None:
    """Count a new order's mails against the limits, and give each challenge its own `from` address."""
    settings, now = ca.settings.email, ca.now()
    if settings is None or not (challenges := list(waiting(order))):
        return
    ca.database.lock_names(connection, [challenge_mails.name])
    is_stale = (_MAIL.expires <= now) | (_MAIL.created > now + order_state.MAX_CLOCK_SKEW)
    connection.execute(challenge_mails.delete().where(is_stale))
    for position, challenge in challenges:
        identifier = order.authorizations[position].identifier
        mailbox = re.sub(r"(\+.*|\.)(?=.*@)", "", identifier.value)  # such spellings reach one person
        is_stranger = not _was_issued(connection, order.account, str(identifier))
        _check_limits(connection, settings, order.account, mailbox, is_stranger, now)
        row = {"order_id": order.id, "position": position, "account": order.account, "mailbox": mailbox}
        times = {"created": now, "expires": max(order.expires, now + DAY)}
        connection.execute(challenge_mails.insert().values(**row, **times, is_stranger=is_stranger))
        challenge.shown["from"] = settings.sender.replace("@", f"+{secrets.token_hex(8)}@")


def _was_issued(connection: Connection, account: str, name: str) -> bool:
    issued = select(certified.c.serial).join(certificates, certificates.c.serial == certified.c.serial)
    held = certified.c.identifier == name, certified.c.released.is_(None), certificates.c.account == account
    return connection.execute(issued.where(*held).limit(1)).first() is not None


def _check_limits(
    connection: Connection, settings: Email, account: str, mailbox: str, is_stranger: bool, now: int
) -> None:
    """A renewal is counted apart, so that no stranger can use up what it needs."""
    to_mailbox, of_account = _MAIL.mailbox == mailbox, _MAIL.account == account
    limits = [(settings.mails_per_address, "to this address", [to_mailbox, of_account])]
    if is_stranger:
        limits = [
            (settings.mails_per_address, "to this address", [to_mailbox]),
            (settings.mails_per_account, "for this account", [of_account]),
            (settings.mails_per_day, "in all", []),
        ]
    recent = select(_MAIL.created).where(_MAIL.created > now - DAY, _MAIL.is_stranger == is_stranger)
    for most, what, conditions in limits:
        query = recent.where(*conditions).order_by(_MAIL.created.desc()).offset(most - 1).limit(1)
        if (oldest := connection.scalar(query)) is not None:
            wait = {"Retry-After": str(min(oldest - now, 0) + DAY)}
            raise Problem("rateLimited", f"this CA sends at most {most} mails a day {what}", headers=wait)


def send_due(service: Service, order: Order, position: str) -> None:
    """The mail goes when the client has seen the authorization, and so knows whom it comes from."""
    for at, challenge in waiting(order):
        if at == int(position) and challenge.lease < time.time():
            service.validators.check_room()
            service.validators.run((order.id, at, "mail"), functools.partial(_send, service, order.id, at), 0)


def _send(service: Service, order_id: str, position: int) -> None:
    """Runs on a worker, and holds no lock while it is on the network."""
    ca, token = service.ca, secrets.token_urlsafe(TOKEN_BYTES)
    with ca.database.writing() as connection, order_state.editing(ca, connection, order_id, None) as order:
        challenge = dict(waiting(order)).get(position)
        if challenge is None or challenge.lease >= time.time():
            return
        challenge.lease = time.time() + SENDING_SECONDS
        update = challenge_mails.update().where(row_of(order_id, position))
        connection.execute(update.values(token_hash=token_hash(token)))
    identifier = order.authorizations[position].identifier
    problem, counts = _hand_over(service, challenge.shown["from"], identifier.value, token)
    with ca.database.writing() as connection, order_state.editing(ca, connection, order_id, None) as order:
        where = {"account": order.account, "order": order_id, "identifier": str(identifier)}
        audit.record(connection, ca.now(), "mail_not_sent" if problem else "mail_sent", **where)
        if not counts:
            connection.execute(challenge_mails.delete().where(row_of(order_id, position)))
        if challenge := dict(waiting(order)).get(position):
            challenge.lease = NO_LEASE
            if problem:
                challenge.status, challenge.error = "invalid", problem.document
    if problem:
        service.activity.failed([str(identifier)], order.account, ca.now(), problem.document)


def _hand_over(service: Service, sender: str, address: str, token: str) -> tuple[Problem | None, bool]:
    """What went wrong, and whether the attempt counts against the limits."""
    settings = service.ca.settings.email
    if service.relay is None or settings is None or not settings.allows(address):
        return Problem("unauthorized", "this CA no longer offers this challenge"), False
    from ..validation.mail_relay import NotSent

    try:
        service.relay.send(sender, address, token, service.ca.now())
    except NotSent as error:
        audit.emit("relay_failed", logging.WARNING, address=address, reason=str(error))
        what = f"refused the mail to {address}" if error.was_offered else "cannot be used"
        return Problem("connection", f"the CA's mail relay {what}; the CA's log says why"), error.was_offered
    return None, True


def await_reply(connection: Connection, order: Order, position: int, challenge: Challenge) -> bool:
    """The client says that it has replied. True if that reply has come already, and was right."""
    row = connection.execute(select(challenge_mails).where(row_of(order.id, position))).first()
    if row is None or row.token_hash is None:
        raise Problem("malformed", "the challenge mail has not been sent yet: fetch the authorization first")
    challenge.lease = NO_LEASE
    if row.refusal:
        challenge.error = refused(row.refusal).document
    return row.replied is not None


def refused(reason: str) -> Problem:
    return Problem("incorrectResponse", f"a reply was refused: {reason}")
