"""Fetching the issued chain (RFC 8555, section 7.4.2)."""

from hsm import der

from ..holder.certificate import Certificate, chain_from_pem
from .replies import BadReply, Problem, resolve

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
    if not root or _leads_to(default, root):
        return default
    for alternate in response.links("alternate")[:MAX_ALTERNATES]:
        try:
            chain = _chain(await account.post(_ACTION, resolve(url, alternate)), account.session.ca_time)
        except (Problem, BadReply):
            continue
        if _leads_to(chain, root):
            return chain
    request.warn(f"the CA offers no chain to {root}, so its default chain is used")
    return default


def _leads_to(chain: "list[bytes]", root: str) -> bool:
    try:
        return Certificate(chain[-1]).issuer_is(root)
    except ValueError:  # a root of version 1
        return False


def _names(certificate: bytes) -> "tuple[bytes, bytes]":
    """The issuer and the subject."""
    fields = der.children(der.children(certificate)[0])
    at = 3 if fields[0][0] == 0xA0 else 2
    return fields[at], fields[at + 2]


def _in_order(sent: "list[bytes]") -> "list[bytes]":
    """Each certificate once, and where the names allow, before its issuer's. TLS 1.2 peers need that."""
    chain, rest = sent[:1], sent[1:]
    while True:
        rest = [certificate for certificate in rest if certificate not in chain]
        if not rest:
            return chain
        issuer = _names(chain[-1])[0]
        chain.append(([each for each in rest if _names(each)[1] == issuer] or rest)[0])


def _chain(response: "Response", ca_time: "int | None") -> "list[bytes]":
    try:
        chain = _in_order(chain_from_pem(response.body))
        end = Certificate(chain[0]).not_after
    except (ValueError, IndexError) as error:
        raise BadReply(f"the CA's certificate chain cannot be read: {error}") from None
    if ca_time and end <= ca_time:
        # It would replace a pair that may still work, and be due at once, again and again.
        raise BadReply("the certificate has already expired, by the CA's own clock")
    return chain
