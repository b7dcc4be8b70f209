"""The reply to a challenge mail (RFC 8823 section 3.2), which also carries a -05 proof."""

import hashlib
import hmac
import re

from sqlalchemy import Connection, select

from hsm.userfiles.mail import BadMail, Mail

from .. import order_state
from ..context import Authority
from ..errors import Problem, Unavailable
from ..order_state import Challenge, Order
from ..pki import proofs
from ..settings import Email
from ..storage import audit
from ..storage.schema import accounts, challenge_mails
from ..validation.network import Network
from ..wire import b64
from .challenges import conclude
from .email_challenges import refused, row_of, token_hash, waiting

_NOT_AWAITED = "no challenge is waiting for it: its order has ended, or has had a reply"


def receive(ca: Authority, settings: Email, data: bytes) -> str:
    """Returns the identifier that the mail proves. Raises BadMail, or Unavailable if it must come again."""
    mail = Mail(data)
    token = mail.token()
    with ca.database.reading() as connection:
        query = select(challenge_mails).where(challenge_mails.c.token_hash == token_hash(token))
        row = connection.execute(query).first()
    if row is None:
        raise BadMail("the token in its subject is not that of a challenge")
    try:
        order = order_state.read(ca, row.order_id, row.account)
    except Problem:
        raise BadMail(_NOT_AWAITED) from None
    identifier = order.authorizations[row.position].identifier
    try:
        _check_origin(ca, settings, mail, identifier.value)
        text = mail.text()
        answer = block(text, "RESPONSE"), block(text, "PROOF") if order.dialect == proofs.PK01_05.name else ""
    except BadMail as error:
        _note_refusal(ca, order.id, row.position, str(error))
        raise
    with ca.database.writing() as connection, order_state.editing(ca, connection, order.id, None) as order:
        challenge = _unanswered(connection, order, row.position)
        problem = (
            _judge(ca, connection, order, row.position, challenge, token, *answer) if challenge else None
        )
    if problem or not challenge:
        raise BadMail(str(problem or _NOT_AWAITED))
    return str(identifier)


def block(text: str, label: str) -> str:
    """The base64url between the first pair of these lines that is not quoted, however it was wrapped."""
    text = re.sub(r"(?m)^>.*", "", text)
    # Mail programs wrap lines at any space, and put in spaces of their own that do not show.
    packed = re.sub(r"[\s\u200b\ufeff]+", "", text)
    inner, end, _ = packed.partition(f"-----BEGINACME{label}-----")[2].partition(f"-----ENDACME{label}-----")
    if not end or not re.fullmatch("[A-Za-z0-9_-]+={0,2}", inner):
        raise BadMail(f"its text has no ACME {label} block")
    return inner.rstrip("=")


def _check_origin(ca: Authority, settings: Email, mail: Mail, address: str) -> None:
    network = Network(ca.settings.validation)

    def lookup(name: str) -> list[bytes]:
        try:
            return [b"".join(record.strings) for record in network.records(name, "TXT")]
        except Problem as problem:
            raise Unavailable(f"the reply's signature cannot be checked now: {problem}") from None

    if any(name.startswith("list-") for name in mail.fields):
        raise BadMail("it came through a mailing list")
    # Some mail programs reply to From, which is the CA's address with a tag.
    if settings.sender not in [re.sub(r"\+[0-9a-f]+@", "@", each) for each in mail.addresses("to")]:
        raise BadMail(f"it is not addressed to {settings.sender}")
    mail.verify(address, lookup)


def _unanswered(connection: Connection, order: Order, position: int) -> Challenge | None:
    """The order is locked, so only one reply is judged, on any replica."""
    replied = connection.scalar(select(challenge_mails.c.replied).where(row_of(order.id, position)))
    return dict(waiting(order)).get(position) if replied is None else None


def _note_refusal(ca: Authority, order_id: str, position: int, reason: str) -> None:
    """The challenge stays open: this was a forgery, or an out-of-office note, or can be put right."""
    with ca.database.writing() as connection, order_state.editing(ca, connection, order_id, None) as order:
        if challenge := _unanswered(connection, order, position):
            name = order.authorizations[position].name
            audit.record(
                connection, ca.now(), "reply_refused", order=order_id, identifier=name, reason=reason
            )
            connection.execute(
                challenge_mails.update().where(row_of(order_id, position)).values(refusal=reason)
            )
            if challenge.status == "processing":
                challenge.error = refused(reason).document


def _judge(
    ca: Authority,
    connection: Connection,
    order: Order,
    position: int,
    challenge: Challenge,
    token: str,
    response: str,
    proof: str,
) -> Problem | None:
    """A right reply makes the challenge valid once the client has asked for that. A wrong one ends it."""
    authorization, problem = order.authorizations[position], None
    thumbprint = connection.scalar(select(accounts.c.thumbprint).where(accounts.c.id == order.account))
    key_authorization = f"{token}{challenge.shown['token']}.{thumbprint}"
    if not hmac.compare_digest(response, b64(hashlib.sha256(key_authorization.encode()).digest())):
        problem = Problem("incorrectResponse", "the response in the reply is not for this order and account")
    elif order.dialect == proofs.PK01_05.name:
        key, address = order.public_key(), authorization.identifier.value
        if not proofs.delivered_proof_holds(key, key_authorization, address, proof.encode()):
            problem = proofs.bad_proof(key)
    connection.execute(challenge_mails.update().where(row_of(order.id, position)).values(replied=ca.now()))
    if problem or challenge.status == "processing":
        conclude(ca, connection, order, authorization, challenge, problem, {})
    return problem
