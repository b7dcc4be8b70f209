"""A standalone board's ACME accounts: the one that was flashed, and one for each later invitation.

A later account's key is derived from the flashed one, so the notes hold only how many there are.
"""

from agent.core.acme.account import Account
from agent.core.acme.invitations import Accounts
from firmware_shims.hmac import hmac
from hsm.board import BoardBackend

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from agent.core.acme.notes import Notes
    from agent.core.acme.session import Session


def forget_accounts(notes: "Notes") -> None:
    """For another directory URL. If it is the same CA, each key finds its account there again."""
    notes.set(**{name: None for name in notes.values if name.startswith("account") or name == "redeemed"})


class BoardAccounts(Accounts):
    def __init__(self, session: "Session", record: bytes, invitation: "Any", agree_tos: bool) -> None:
        self._session = session
        self._record = record
        self._terms = (invitation, agree_tos)
        notes = session.notes
        known = [self._open(number) for number in range(1 + (notes.get("later_accounts") or 0))]
        known.sort(key=lambda account: account.note != notes.get("accepted"))
        super().__init__(known, self._open_next)

    def close(self) -> None:
        """The account that the CA accepted is tried first next time, so that a pending order resumes."""
        for account in self.known:
            account.key.close()
        if len(self.known) > 1:
            self._session.notes.set(accepted=self.known[0].note)

    def _open_next(self) -> Account:
        number = len(self.known)
        self._session.notes.set(later_accounts=number)
        return self._open(number)

    def _open(self, number: int) -> Account:
        record, note = self._record, "account " + str(number) if number else "account"
        if number:
            record = record[:2] + hmac(record, note.encode(), b"\1") + hmac(record, note.encode(), b"\2")
        key: "Any" = BoardBackend().open(record)
        return Account(self._session, key, self._terms[0], self._terms[1], note=note)
