"""Which dialects to try with a CA, in which order."""

from ..errors import ConfigError, EnrollError
from ..holder.dialects import DIALECTS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm.algorithms import Algorithm

    from ..holder.dialects import Dialect
    from .session import Session

# How a CA says that an order is in a dialect that it does not speak.
WRONG_DIALECT = ("malformed", "unsupportedIdentifier", "popNotSupported", "popKeyRejectedByPolicy")

_PREFERENCE = ("pk-01", "pop-01", "csr")


class Unsupported(EnrollError):
    """The CA cannot certify this key, or not in the way that was asked."""


def unsupported(session: "Session", algorithm: "Algorithm", why: str) -> Unsupported:
    if algorithm.is_kem:
        what = f"{session.directory_url} cannot certify an ML-KEM key: {why}.\n"
        return Unsupported(what + "Use --key-type p256 with this CA, or run one that can: pkenroll ca init")
    what = f"{session.directory_url} cannot take that proof of possession: {why}.\n"
    return Unsupported(what + "Use --proof auto or --proof csr with this CA")


async def candidates(session: "Session", algorithm: "Algorithm", chosen: "Dialect | None") -> "list[Dialect]":
    if chosen and not chosen.takes(algorithm):
        raise ConfigError(f"{algorithm.name} keys cannot be enrolled by {chosen.name}.\nUse --proof auto")
    advertised = await session.meta("popSupported") is True
    if session.notes.get("popSupported") is not advertised:
        # Section 3.3: what was learnt holds until the flag changes.
        session.notes.set(popSupported=advertised, dialect=None)
    usable = [chosen] if chosen else [DIALECTS[name] for name in _PREFERENCE]
    usable = [d for d in usable if d.takes(algorithm) and (advertised or d.key_member != "popKey")]
    if not usable:
        raise unsupported(session, algorithm, "it offers neither pk-01 nor pop-01")
    known = session.notes.get("dialect")
    return [d for d in usable if d.name == known] + [d for d in usable if d.name != known]


def remember(session: "Session", algorithm: "Algorithm", dialect: str) -> None:
    # A key that pk-01 does not list says nothing about what the CA speaks.
    if DIALECTS[_PREFERENCE[0]].takes(algorithm):
        session.notes.set(dialect=dialect)
