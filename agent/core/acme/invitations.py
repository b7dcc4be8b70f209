"""Redeeming a further invitation without losing an account.

A CA reads an invitation only when it makes an account (RFC 8555, section 7.3.1), so another invitation takes
another key. The earlier accounts stay, because a name may belong to any of them.
"""

import json

from ..encoding import b64url_decode
from ..errors import EnrollError
from . import flow
from .replies import BadReply, NoChallenge, Problem, member

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ..interfaces import Holder
    from .account import Account
    from .notes import Notes
    from .replies import Json
    from .request import Request

_DENIALS = ("unauthorized", "rejectedIdentifier", "externalAccountRequired", "accountDoesNotExist")


def denies_account(error: Exception) -> bool:
    """Whether the CA might allow another account what it has refused this one."""
    return isinstance(error, NoChallenge) or (isinstance(error, Problem) and error.kind in _DENIALS)


def invitation_of(account_object: "Json") -> "str | None":
    """The kid of the invitation that an account was made with, if the CA shows it (section 7.1.2)."""
    try:
        protected = member(account_object.get("externalAccountBinding"), "protected", str)
        return member(json.loads(b64url_decode(protected)), "kid", str)
    except (BadReply, ValueError, RuntimeError):
        return None


class Accounts:
    """The accounts of one device at one CA. Each has its own `note`, and all have the newest invitation.

    `known` starts with the account to try first, and `enroll` moves the one that the CA accepts there.
    `add` stores a new key, and returns its account.
    """

    def __init__(self, known: "list[Account]", add: "Callable[[], Account] | None") -> None:
        self.known = known
        self._add = add

    async def redeem(self) -> "Account | None":
        """A new account for the invitation, unless one was made with it already."""
        invitation, notes = self.known[0].invitation, self.known[0].session.notes
        if not invitation or not self._add or notes.get("redeemed") == invitation[0]:
            return None
        unused = None
        for account in self.known:
            try:
                found = await account.look_up(account.key)
            except Problem:
                continue  # it is closed
            if found is None:
                unused = account
            elif invitation_of(found.json()) == invitation[0]:
                notes.set(redeemed=invitation[0])
                return None
        if unused is None:
            unused = self._add()
            self.known.append(unused)
        notes.set(**{unused.note: None})
        await unused.url()
        notes.set(redeemed=invitation[0])  # also if the account was there already
        return unused

    async def enroll(self, holder: "Holder", request: "Request", notes: "Notes") -> "list[bytes]":
        """`flow.enroll` by each account in turn. The invitation is redeemed only if all are denied."""
        waiting = list(self.known)
        denial: "EnrollError | None" = None
        may_redeem = True
        while waiting:
            account = waiting.pop(0)
            is_accepted = False
            try:
                chain = await flow.enroll(account, holder, request, notes)
                is_accepted = True
                return chain
            except EnrollError as error:
                if not denies_account(error):
                    is_accepted = bool(notes.get("order"))  # so that a later run resumes the order
                    raise
                if denial is None or account.session.notes.get(account.note):
                    denial = error  # that of the newest account that exists
            finally:
                if is_accepted:
                    self.known.remove(account)
                    self.known.insert(0, account)
            if may_redeem and not waiting:
                may_redeem = False
                waiting = await self._redeem_or_warn(request)
        raise denial or EnrollError("there is no account")

    async def _redeem_or_warn(self, request: "Request") -> "list[Account]":
        try:
            account = await self.redeem()
        except Problem as problem:
            request.warn(f"the new invitation is not used: {problem}")
            return []
        return [account] if account else []
