"""One session on one line, from the hello to its end, whichever kind of line it is."""

import logging
from collections.abc import Callable
from functools import partial

from agent.core.errors import EnrollError

from . import remote
from .blocklist import Blocklist
from .ca_client import Issuer
from .errors import LinkDown, Rejected
from .events import Report
from .retry_state import Cases
from .supervisor import Care
from .transport.channel import Channel, Timing
from .transport.lines import Line
from .transport.link import Link, connect

log = logging.getLogger("pkenroll")


class Reception:
    def __init__(self, issuer: Issuer, blocked: Blocklist, timing: Timing, report: Report) -> None:
        self.timing = timing
        self.report = report
        self.cases = Cases()
        self._issuer = issuer
        self._blocked = blocked

    async def attend(self, channel: Channel, on_admission: Callable[[], None] = lambda: None) -> LinkDown:
        """Returns why the session ended. `on_admission` is called if it is one of our devices."""
        link = None
        try:
            link = await connect(channel, self._issuer.settings.fleets, self.timing)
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
            self._tell(channel.line, link, "rejected", detail=str(reason))
        return reason

    async def _serve(self, link: Link) -> None:
        tell = partial(self._tell, link.channel.line, link)
        async with self.cases.of(link) as case:
            status = await remote.read_status(link)
            care = Care(link, case, status, self._issuer, self._blocked, self.timing, tell)
            tell("connected", key_type=status.key_type, has_certificate=status.certificates > 0)
            if status.error:
                tell("reported", detail=status.error)
            reason = "the gateway ended the session"
            try:
                await care.run()
            except LinkDown as error:
                reason = str(error)
                raise
            finally:
                tell("disconnected", detail=reason)

    def _tell(self, line: Line, link: Link | None, kind: str, **members: object) -> None:
        device = {"device": link.identity.serial} if link else {}
        self.report({"event": kind, **device, "line": line.name, **members})
