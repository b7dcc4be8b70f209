"""Fetching the issued chain (RFC 8555, section 7.4.2)."""

from .certificate import Certificate, chain_from_pem
from .wire import BadReply

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .account import Account
    from .request import Request
    from .wire import Response

MAX_ALTERNATES = 8

_ACTION = "the CA did not give the certificate"


async def download(account: "Account", request: "Request", url: str) -> "list[bytes]":
    response = await account.post(_ACTION, url)
    default = _chain(response)
    root = request.preferred_root
    if not root or Certificate(default[-1]).issuer_is(root):
        return default
    for alternate in response.links("alternate")[:MAX_ALTERNATES]:
        chain = _chain(await account.post(_ACTION, alternate))
        if Certificate(chain[-1]).issuer_is(root):
            return chain
    request.warn(f"the CA offers no chain to {root}, so its default chain is used")
    return default


def _chain(response: "Response") -> "list[bytes]":
    try:
        chain = chain_from_pem(response.body)
        for certificate in chain:
            Certificate(certificate)
    except ValueError as error:
        raise BadReply(f"the CA's certificate chain cannot be read: {error}") from None
    return chain
