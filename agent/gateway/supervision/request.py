"""How the gateway carries out a device's order."""

from collections.abc import Callable

from agent.core.acme.request import Request
from agent.core.holder.certificate import Certificate
from agent.core.holder.dialects import DIALECTS
from agent.host.chains.chain import ExtraName, check_chain
from agent.host.solvers import solver_for

from ..settings import OWN_NAME, Settings

PATIENCE = 30  # seconds that an order may keep its place while the CA works on it; then it is resumed later


def check_device_chain(
    chain: list[bytes], identifiers: list[tuple[str, str]], settings: Settings
) -> list[bytes]:
    """What to install. Raises BadChain."""
    own = [value for kind, value in identifiers if kind == "dns"]
    accepted = [("dns", form.replace(OWN_NAME, name)) for form in settings.accept_names for name in own]
    try:
        return check_chain(chain, identifiers, settings.roots, anchored=True, accepted=accepted)
    except ExtraName as error:
        advice = f'Ask the CA\'s operator to leave it out, or set accept_name, such as "www.{OWN_NAME}"'
        raise ExtraName(str(error).partition("\n")[0] + "\n" + advice) from None


class GatewayRequest(Request):
    def __init__(
        self, settings: Settings, live: Certificate | None, attest: bool, report_event: Callable[..., None]
    ) -> None:
        order = settings.order
        dialect, solver = DIALECTS.get(order.proof), solver_for(order)
        replaces = live.identifier if live else None
        super().__init__(
            dialect, order.profile, replaces, solver, attest, order.preferred_root, PATIENCE, live
        )
        self._settings = settings
        self._report = report_event

    def check_chain(self, chain: list[bytes], identifiers: list[tuple[str, str]]) -> list[bytes]:
        return check_device_chain(chain, identifiers, self._settings)

    def progress(self, text: str) -> None:
        self._report("progress", detail=text)

    def warn(self, text: str) -> None:
        self._report("warning", detail=text)
