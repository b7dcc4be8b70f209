"""The addresses of the revocation lists."""

from ..acme.request import Reply, Request
from ..errors import not_found

_CONTENT_TYPE = "application/pkix-crl"


def of_issuer(request: Request, number: str) -> Reply:
    if int(number) not in request.service.crls.issuers():
        raise not_found("issuer")
    return Reply(request.service.crls.for_request(int(number)), content_type=_CONTENT_TYPE)


def of_root(request: Request, name: str) -> Reply:
    crl = request.ca.issuers.root_crls().by_name.get(name)
    if crl is None:
        raise not_found("revocation list")
    return Reply(crl.der, content_type=_CONTENT_TYPE)
