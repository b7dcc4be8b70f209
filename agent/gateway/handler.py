"""One session on one line, from the hello to its end, whichever kind of line it is."""

import logging
from collections.abc import Callable
from functools import partial

from agent.core.errors import EnrollError

from .account.ca_client import CaClient
from .blocklist import Blocklist
from .errors import Asleep, LineClosed, LinkDown, Rejected, Silent
from .events import Report
from .supervision import remote
from .supervision.retry_state import DeviceState, DeviceStates
from .supervision.supervisor import Supervisor
from .transport.channel import Channel, Timing
from .transport.lines import Line
from .transport.link import Link, connect

log = logging.getLogger("pkenroll")


class ConnectionHandler:
    def __init__(self, ca: CaClient, blocked: Blocklist, timing: Timing, report: Report) -> None:
        self.timing = timing
        self.report = report
        self.devices = DeviceStates()
        self._ca = ca
        self._blocked = blocked

    async def handle(self, channel: Channel, on_admission: Callable[[], None] = lambda: None) -> LinkDown:
        """Returns why the session ended. `on_admission` is called if it is one of our devices."""
        link = None
        try:
            link = await connect(channel, self._ca.settings.fleets, self.timing)
            if link.identity in self._blocked:
                raise Rejected("it is blocked")
            on_admission()
            await self._serve(link)
        except LinkDown as error:
            reason = error
        except EnrollError as error:  # it would not give its status
            reason = Rejected(str(error))
        except Exception:
            # One device's surprise must not end the service of the others.
            log.exception("an unexpected failure", extra={"fields": {"line": channel.line.name}})
            reason = Rejected("the gateway failed")
        finally:
            await channel.close()
        if isinstance(reason, Rejected):
            self._report(channel.line, link, "rejected", detail=str(reason))
        return reason

    async def _serve(self, link: Link) -> None:
        async with self.devices.of(link) as state:
            try:
                await self._supervise(link, state)
            except (Rejected, LineClosed):
                raise
            except LinkDown as reason:
                raise Asleep(str(reason)) if state.sleeps else reason from None

    async def _supervise(self, link: Link, state: DeviceState) -> None:
        report_event = partial(self._report, link.channel.line, link)
        status = await remote.read_status(link)
        supervisor = Supervisor(link, state, status, self._ca, self._blocked, self.timing, report_event)
        report_event(
            "connected",
            key_type=status.key_type,
            has_certificate=status.certificates > 0,
            key_types=[key.key_type for key in status.keys],
        )
        reason = "the gateway ended the session"
        try:
            await supervisor.run()
        except LinkDown as error:
            is_asleep = state.return_at is not None and isinstance(error, Silent | LineClosed)
            reason = "it is asleep" if is_asleep else str(error)
            raise
        finally:
            report_event("disconnected", detail=reason, sleeps=state.sleeps)

    def _report(self, line: Line, link: Link | None, kind: str, **members: object) -> None:
        device = {"device": link.identity.serial} if link else {}
        self.report({"event": kind, **device, "line": line.name, **members})
