"""How the gateway carries out a device's order."""

from collections.abc import Callable

from agent.core.acme.request import Request
from agent.core.holder.dialects import DIALECTS
from agent.host.chain import check_chain
from agent.host.solvers import solver_for

from .settings import Settings

PATIENCE = 30  # seconds that an order may keep its place while the CA works on it; then it is resumed later


class GatewayRequest(Request):
    def __init__(
        self, settings: Settings, replaces: str | None, attest: bool, report_event: Callable[..., None]
    ) -> None:
        order = settings.order
        dialect, solver = DIALECTS.get(order.proof), solver_for(order)
        super().__init__(dialect, order.profile, replaces, solver, attest, order.preferred_root, PATIENCE)
        self._roots = settings.roots
        self._report = report_event

    def check_chain(self, chain: list[bytes], identifiers: list[tuple[str, str]]) -> None:
        check_chain(chain, identifiers, self._roots, anchored=True)

    def progress(self, text: str) -> None:
        self._report("progress", detail=text)

    def warn(self, text: str) -> None:
        self._report("warning", detail=text)
