"""The ACME conversation, from order to installed chain. It cannot tell a local holder from a remote one."""

from ..encoding import b64url
from ..errors import EnrollError, Refused
from ..holder.certificate import Certificate
from . import checks, negotiation, orders
from .challenges import Answers, failure_of
from .download import download
from .notes import Notes
from .polling import Poller
from .replies import BadReply, NotYetValid, Problem, ReplyLost, member, quoted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..interfaces import Holder
    from .account import Account
    from .replies import Json
    from .request import Request

MAX_ATTEMPTS = 4
# Seconds until a new certificate starts. The longest allows for a CA in the wrong time zone.
SHORT_WAIT = 10
LONGEST_WAIT = 86400


async def enroll(
    account: "Account", holder: "Holder", request: "Request", notes: "Notes | None" = None
) -> "list[bytes]":
    """Get the holder a certificate, install it, and return the chain.

    `notes` belongs to this one certificate, and holds its pending order. Unless the CA or the holder
    refused, or a reply was wrong, a call with the same notes resumes that order.
    """
    notes = notes or Notes()
    flow = _Flow(account, holder, request, notes)
    session = account.session
    attempt = 0
    while True:
        attempt += 1
        try:
            return await flow.run()
        except ReplyLost:
            if attempt == MAX_ATTEMPTS:
                raise
            await session.clock.sleep(attempt - 1)
        except EnrollError as error:
            session.forget_directory()
            if getattr(error, "keeps_order", False):
                notes.set(order=dict(notes.get("order"), refused=True))
            elif isinstance(error, (Problem, BadReply, Refused)):
                # It would only end the same way; and a failed proof is never sent again (section 5.4).
                notes.set(order=None)
            if attempt > 1 or not isinstance(error, Problem) or error.kind != "accountDoesNotExist":
                raise
            session.notes.set(**{account.note: None})  # the CA was restored from before the account


class _Flow:
    def __init__(self, account: "Account", holder: "Holder", request: "Request", notes: Notes) -> None:
        self._account = account
        self._holder = holder
        self._request = request
        self._notes = notes
        self._poller = Poller(account, request.patience)

    async def run(self) -> "list[bytes]":
        placed, answers = await self._agree_on_order()
        order = await self._validate(placed, answers)
        if order["status"] in ("ready", "processing"):
            order = await self._finalize(placed, order)
        if order["status"] != "valid":
            raise await self._why_not(order)
        chain = await download(self._account, self._request, member(order, "certificate", str))
        identifiers = [i for i in placed.declared.identifiers if i != checks.POP]
        chain = self._request.check_chain(chain, identifiers) or chain
        await self._wait_for_start(Certificate(chain[0]).not_before)
        await self._holder.install(chain)
        self._notes.set(order=None)
        self._request.progress("checked the chain, and made it live together with the key")
        return chain

    async def _wait_for_start(self, start: int) -> None:
        """A certificate that cannot be used yet never replaces a valid one. Only the CA's clock counts."""
        session, live = self._account.session, self._request.live
        now = session.ca_time or start
        wait = start - now
        if wait > LONGEST_WAIT:
            raise BadReply(f"the certificate starts {wait // 3600} hours after the CA's present time")
        if wait <= 0 or not live or not live.not_before <= now < live.not_after:
            return
        if wait <= SHORT_WAIT:
            await session.clock.sleep(wait)
            return
        noted = self._notes.get("order")
        self._notes.set(order=dict(noted, until=max(noted.get("until") or 0, start + LONGEST_WAIT)))
        raise NotYetValid(f"the new certificate starts in {wait} s, so the live one stays until then", wait)

    async def _agree_on_order(self) -> "tuple[orders.Placed, Answers]":
        """An order in a dialect that the CA speaks, with every answer planned."""
        account, request, algorithm = self._account, self._request, self._holder.algorithm
        dialects = await negotiation.candidates(account.session, algorithm, request.dialect)
        placed = await orders.resume(account, self._holder, request, self._notes)
        if placed:
            try:
                return placed, await self._plan(placed)
            except (checks.NotAccepted, BadReply):
                pass
        refusals: "list[EnrollError]" = []
        for dialect in dialects:
            try:
                placed = await orders.place(account, self._holder, request, self._notes, dialect)
                answers = await self._plan(placed)
            except checks.NotAccepted as reason:
                refusals.append(negotiation.unsupported(account.session, algorithm, str(reason)))
            except Problem as problem:
                if problem.kind not in negotiation.WRONG_DIALECT:
                    raise
                refused = problem.kind == "popNotSupported" and dialect.key_member
                refusals.append(
                    negotiation.unsupported(account.session, algorithm, str(problem)) if refused else problem
                )
            else:
                if not request.dialect:
                    negotiation.remember(account.session, algorithm, placed.declared.dialect.name)
                return placed, answers
        raise refusals[0]

    async def _plan(self, placed: orders.Placed) -> Answers:
        kind = getattr(self._request, "answers", Answers)  # a host knows more challenges than a board
        answers: Answers = kind(self._account, self._holder, self._request, self._poller)
        try:
            orders.settle_dialect(self._account, self._request, placed)
            # A new order with a declared key needs its proof, even if the CA calls it ready.
            is_pending = member(placed.order, "status", str) == "pending"
            if is_pending or (placed.is_new and placed.declared.dialect.challenge):
                answers.plan(placed.declared, await self._authorizations(placed.order))
        except (checks.NotAccepted, BadReply):
            self._notes.set(order=None)
            raise
        return answers

    async def _validate(self, placed: orders.Placed, answers: Answers) -> "Json":
        try:
            await answers.send()
            if placed.order["status"] != "pending":
                return placed.order
            return await self._poller.until_not(("pending",), placed.url, None, answers.why_pending)
        finally:
            if self._request.solver:
                await self._request.solver.clean_up()

    async def _finalize(self, placed: orders.Placed, order: "Json") -> "Json":
        response = None
        if order["status"] == "ready":
            needs_csr = placed.declared.dialect.needs_csr
            payload = b'{"csr":"' + b64url(await self._holder.csr()) + b'"}' if needs_csr else b"{}"
            url = member(order if order.get("finalize") else placed.order, "finalize", str)
            response = await self._account.post("the CA did not issue the certificate", url, payload)
            self._request.progress(
                "finalized the order " + ("with a CSR" if needs_csr else "with {}: no CSR")
            )
        return await self._poller.until_not(("ready", "processing"), placed.url, response)

    async def _authorizations(self, order: "Json") -> "list[Json]":
        found = []
        for url in member(order, "authorizations", list):
            found.append((await self._account.post("the CA did not show an authorization", str(url))).json())
        return found

    async def _why_not(self, order: "Json") -> Problem:
        for authorization in await self._authorizations(order):
            failure = failure_of(authorization)
            if failure.kind:
                return failure
        return Problem(f"the order is {quoted(order['status'])}", order.get("error"))
