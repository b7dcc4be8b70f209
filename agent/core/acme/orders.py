"""Getting an order at the CA: the one from an earlier run, or a new one."""

from hashlib import sha256

from ..encoding import b64url
from ..errors import ConfigError
from ..holder.dialects import DIALECTS
from ..timestamps import from_rfc3339
from . import checks, negotiation
from .replies import Problem, quoted

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..holder.dialects import Dialect
    from ..interfaces import Holder
    from .account import Account
    from .notes import Notes
    from .replies import Json
    from .request import Request

MAX_ORDER_AGE = 30 * 86400  # seconds for which an order is resumed, if it does not expire sooner


class Placed:
    """An order at the CA, and what the holder declared in it."""

    def __init__(self, url: str, order: "Json", declared: checks.Declared, is_new: bool) -> None:
        self.url = url
        self.order = order
        self.declared = declared
        self.is_new = is_new


def _fingerprint(account_url: str, payload: bytes) -> str:
    return b64url(sha256(account_url.encode() + payload).digest()).decode()


async def resume(account: "Account", holder: "Holder", request: "Request", notes: "Notes") -> "Placed | None":
    """The noted order, if the holder would write the same bytes today and the CA can still complete it."""
    noted = notes.get("order")
    dialect = noted and (request.dialect or DIALECTS.get(noted["dialect"]))
    if not dialect or not dialect.takes(holder.algorithm):
        return None
    # Before asking, so that an order on which the CA is stuck, or always fails, is left as well.
    if noted.get("until") and (account.session.now() or 0) > noted["until"]:
        return None
    payload = await holder.begin(dialect.name, request.profile, noted["replaces"])
    if _fingerprint(await account.url(), payload) != noted["fingerprint"]:
        return None
    try:
        order = (await account.post("the CA did not show the order", noted["url"])).json()
    except Problem:
        return None  # the CA has forgotten it
    if order.get("status") == "invalid":
        return None
    if noted.get("finalize") and not order.get("finalize"):
        order["finalize"] = noted["finalize"]
    request.progress("resumed the order " + quoted(noted["url"]))
    return Placed(noted["url"], order, checks.Declared(dialect, holder.algorithm, payload), False)


def _last_moment(order: "Json", now: "int | None") -> "int | None":
    longest = now + MAX_ORDER_AGE if now else None
    try:
        expires = from_rfc3339(str(order.get("expires")))
    except ValueError:
        return longest
    return min(expires, longest or expires)


async def place(
    account: "Account", holder: "Holder", request: "Request", notes: "Notes", dialect: "Dialect"
) -> Placed:
    session = account.session
    if request.profile:
        profiles = await session.meta("profiles")
        if not isinstance(profiles, dict) or request.profile not in profiles:
            known = quoted(", ".join(sorted(profiles))) if isinstance(profiles, dict) else ""
            raise ConfigError(f"the CA has no profile {request.profile}; it has {known or 'none'}")
    url, account_url = await session.endpoint("newOrder"), await account.url()
    replaces = request.replaces if "renewalInfo" in await session.directory() else None
    while True:
        payload = await holder.begin(dialect.name, request.profile, replaces)
        try:
            response = await account.post("the CA refused the order", url, payload)
            break
        except Problem:
            if replaces is None:
                raise
            replaces = None  # already replaced, or issued to another account: no reason to go without
    placed = Placed(
        response.location(), response.json(), checks.Declared(dialect, holder.algorithm, payload), True
    )
    noted = {"url": placed.url, "dialect": dialect.name, "replaces": replaces}
    if isinstance(placed.order.get("finalize"), str):  # django-ca names it only here
        noted["finalize"] = placed.order["finalize"]
    until = _last_moment(placed.order, session.now())
    notes.set(order=dict(noted, fingerprint=_fingerprint(account_url, payload), until=until))
    how = f"its key declared for {dialect.name}" if dialect.key_member else "a CSR to follow"
    request.progress(f"ordered a certificate for the {holder.algorithm.name} key, with {how}")
    return placed


def settle_dialect(account: "Account", request: "Request", placed: Placed) -> None:
    """Check the order. One whose popKey the CA ignored goes on with a CSR (section 3.3), if allowed."""
    declared = placed.declared
    if declared.dialect.name == "pk-01" and placed.order.get("popKeyAccepted") is not True:
        if request.dialect or declared.algorithm.is_kem:
            raise checks.NotAccepted("it advertises popSupported, but did not accept the popKey")
        request.warn(
            "the CA advertises popSupported but ignored the popKey, so a CSR is used; tell its operator"
        )
        declared.dialect = DIALECTS["csr"]
        negotiation.remember(account.session, declared.algorithm, "csr")
    checks.check_order(declared, placed.order)
