"""Answering email-reply-00, and the -05 challenge whose proof goes in the same reply."""

import asyncio
from pathlib import Path

from agent.core.acme import checks, jws
from agent.core.acme.account import Account
from agent.core.acme.challenges import Answers
from agent.core.acme.polling import Poller
from agent.core.acme.replies import BadReply, Problem, member, quoted
from agent.core.acme.request import Request
from agent.core.errors import ConfigError, TryLater
from agent.core.interfaces import Holder
from hsm.userfiles.settings import parse_address

from ..state.settings import Settings
from . import mailboxes, messages

TYPE_CHECKING = False
if TYPE_CHECKING:
    from agent.core.acme.replies import Json

CHALLENGE = "email-reply-00"
FIRST_PAUSE = 0.2
LONGEST_PAUSE = 10


class EmailAnswers(Answers):
    def __init__(
        self, settings: Settings, account: Account, holder: Holder, request: Request, poller: Poller
    ) -> None:
        super().__init__(account, holder, request, poller)
        self._mailbox = (
            mailboxes.Hook(settings.email_hook, settings.hook_timeout)
            if settings.email_hook
            else mailboxes.Person(Path(settings.email_file or ""))
        )
        self._resolver = parse_address(settings.dns_resolver) if settings.dns_resolver else None

    def _plan_claim(self, authorization: "Json", proof_type: str) -> None:
        if offered := checks.offered(authorization, CHALLENGE):
            self._plan_reply(authorization, offered[0])
        else:
            super()._plan_claim(authorization, proof_type)

    def _plan_delivery(self, authorization: "Json", proof_type: str) -> None:
        challenge, self._delivery = checks.offered(authorization, proof_type)[0], "email"
        if self._delivery not in (supported := member(challenge, "supported_delivery", list)):
            raise ConfigError(f"the CA takes this proof only by {quoted(supported)}, and not by email")
        self._plan_reply(authorization, challenge)

    def _plan_reply(self, authorization: "Json", challenge: "Json") -> None:
        identifier = checks.authorized(authorization)
        if not messages.PLAIN_ADDRESS.fullmatch(member(challenge, "from", str).lower()):
            raise BadReply("the `from` of the CA's challenge is not a plain address")
        if challenge.get("status") != "valid":
            self._claims.append((challenge, identifier, checks.token(challenge)))

    async def send(self) -> None:
        try:
            await super().send()
        except Problem as problem:
            if problem.kind == "malformed":  # a proof came too late: the mail may have ended the order
                for challenge, identifier, _ in self._claims:
                    await self._raise_if_failed(challenge, identifier[1])
            raise

    async def _raise_if_failed(self, challenge: "Json", address: str) -> None:
        action = f"{challenge['type']} failed for {address}"
        state = (await self._account.post(action, member(challenge, "url", str))).json()
        if state.get("status") == "invalid":
            raise Problem(action, state.get("error"))

    async def _prepare(self, challenge: "Json", identifier: tuple[str, str], token: str) -> bytes:
        address = identifier[1]
        if mail := await self._challenge_mail(challenge, address):
            key_authorization = f"{mail.token}{token}.{jws.thumbprint(self._account.key)}"
            signed = f"{key_authorization}.{address}".encode()
            proof = await self._holder.prove(signed) if self._delivery else None
            await self._mailbox.send(messages.reply(mail, address, key_authorization, proof))
        return b'{"delivery":"email"}' if self._delivery else b"{}"

    async def _challenge_mail(self, challenge: "Json", address: str) -> messages.ChallengeMail | None:
        """None if an earlier run has replied, and the mail is gone. If it is there, the reply may be lost."""
        sender, pause, left = challenge["from"].lower(), FIRST_PAUSE, self._request.patience
        expected = f"the mail from {sender} to {address}"
        ignored: list[str] = []
        while True:
            mails = await self._mailbox.receive(address, sender)
            mail, reasons = await asyncio.to_thread(messages.find, mails, sender, address, self._resolver)
            if mail or challenge.get("status") != "pending":
                return mail
            if pause == FIRST_PAUSE:
                self._request.progress(f"waiting for {expected}. {self._mailbox.advice()}")
            for reason in reasons:
                if reason not in ignored:
                    ignored.append(reason)
                    self._request.warn(f"ignoring a mail: {reason}")
            await self._raise_if_failed(challenge, address)
            if (left := left - pause) < 0:
                what = "has not come" + (f"; a mail was ignored: {reasons[-1]}" if reasons else "")
                raise TryLater(f"{expected} {what}.\n{self._mailbox.advice()}. A later run resumes the order")
            await self._account.session.clock.sleep(pause)
            pause = min(pause * 2, LONGEST_PAUSE)
