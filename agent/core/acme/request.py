"""How an order is to be carried out. What it is for, the holder alone decides."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..holder.certificate import Certificate
    from ..holder.dialects import Dialect
    from .interfaces import Solver


class Request:
    """`dialect` None finds one. `live` is the certificate in use, which stays until the new one can be used.

    Subclasses override the methods to check more and to report.
    """

    def __init__(
        self,
        dialect: "Dialect | None" = None,
        profile: "str | None" = None,
        replaces: "str | None" = None,
        solver: "Solver | None" = None,
        attest: bool = False,
        preferred_root: "str | None" = None,
        patience: float = 120,
        live: "Certificate | None" = None,
    ) -> None:
        self.dialect = dialect
        self.profile = profile
        self.replaces = replaces
        self.solver = solver
        self.attest = attest
        self.preferred_root = preferred_root
        self.patience = patience
        self.live = live

    def check_chain(self, chain: "list[bytes]", identifiers: "list[tuple[str, str]]") -> "list[bytes] | None":
        """Raise `BadReply` to keep the chain from going live, or return what to install in its place.

        The holder checks the key in any case.
        """

    def progress(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass
