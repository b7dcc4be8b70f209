"""Revoking a certificate (RFC 8555, section 7.6)."""

from ..encoding import b64url
from .replies import Problem

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import SigningKey

    from .session import Session

# RFC 5280, section 5.3.1: those that a subscriber may give.
REASONS = {
    "unspecified": 0,
    "keyCompromise": 1,
    "affiliationChanged": 3,
    "superseded": 4,
    "cessationOfOperation": 5,
}


async def revoke(
    session: "Session", certificate: bytes, reason: str, key: "SigningKey", account: "str | None"
) -> None:
    """Signed by the key of `account`, or without one by the certificate's own key."""
    payload = (
        b'{"certificate":"' + b64url(certificate) + b'","reason":' + str(REASONS[reason]).encode() + b"}"
    )
    url = await session.endpoint("revokeCert")
    try:
        await session.post("the CA did not revoke the certificate", url, payload, key, account)
    except Problem as problem:
        if problem.kind != "alreadyRevoked":
            raise
