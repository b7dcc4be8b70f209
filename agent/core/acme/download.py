"""Fetching the issued chain (RFC 8555, section 7.4.2)."""

from ..holder.certificate import Certificate, chain_from_pem
from .replies import BadReply, Problem

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .account import Account
    from .replies import Response
    from .request import Request

MAX_ALTERNATES = 8

_ACTION = "the CA did not give the certificate"


async def download(account: "Account", request: "Request", url: str) -> "list[bytes]":
    response = await account.post(_ACTION, url)
    default = _chain(response, account.session.ca_time)
    root = request.preferred_root
    if not root or Certificate(default[-1]).issuer_is(root):
        return default
    for alternate in response.links("alternate")[:MAX_ALTERNATES]:
        try:
            chain = _chain(await account.post(_ACTION, alternate), account.session.ca_time)
        except (Problem, BadReply):
            continue
        if Certificate(chain[-1]).issuer_is(root):
            return chain
    request.warn(f"the CA offers no chain to {root}, so its default chain is used")
    return default


def _chain(response: "Response", ca_time: "int | None") -> "list[bytes]":
    try:
        chain = chain_from_pem(response.body)
        ends = [Certificate(encoded).not_after for encoded in chain]
    except ValueError as error:
        raise BadReply(f"the CA's certificate chain cannot be read: {error}") from None
    if ca_time and ends[0] <= ca_time:
        # It would replace a pair that may still work, and be due at once, again and again.
        raise BadReply("the certificate has already expired, by the CA's own clock")
    return chain
