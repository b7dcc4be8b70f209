"""The supervisor of one connected device: it gives each key its turn, and tells a board when to return.

The link carries one request at a time, so the keys take turns. Each waits on timers of its own.
"""

import asyncio
from collections.abc import Callable, Collection
from typing import Any

from agent.core.errors import EnrollError, TryLater
from hsm import HsmError

from ..account.ca_client import CaClient
from ..blocklist import Blocklist
from ..errors import LinkDown, Rejected, Restarted
from ..transport.channel import Timing
from ..transport.link import Link
from . import remote
from .order_queue import QueueSlot
from .renewal import Renewal
from .retry_state import DeviceState

MAX_INTERRUPTIONS = 20  # of one order, before each further one counts as a failure


class Supervisor:
    """`report_event(kind, **members)` reports an event about this device."""

    def __init__(
        self,
        link: Link,
        state: DeviceState,
        status: remote.Status,
        ca: CaClient,
        blocked: Blocklist,
        timing: Timing,
        report_event: Callable[..., None],
    ) -> None:
        self._link = link
        self._state = state
        self._status = status
        self._ca = ca
        self._blocked = blocked
        self._timing = timing
        self._report = report_event
        self._waits_to_sleep = False
        state.observe(status.keys)
        self._renewals = [
            Renewal(link, index, retry, status.attests, ca, report_event)
            for index, retry in enumerate(state.keys)
        ]
        if not any(renewal.algorithm for renewal in self._renewals):
            raise Rejected(f"this gateway does not know {status.key_type} keys")

    async def run(self) -> None:
        """Until LinkDown."""
        state = self._state
        state.error = ""
        try:
            await self._take_status(self._status)
            while True:
                await self._step()
        finally:
            if not state.sleeps:  # every wake is a connection, so for such a board that is no reason to look
                for retry in state.keys:
                    retry.look_again()

    async def _step(self) -> None:
        timers = [retry.timers() for retry in self._state.keys]
        ready = [renewal for renewal, waits in zip(self._renewals, timers, strict=True) if not waits]
        if ready and self._state.return_at is not None:
            await self._poll()  # it was told to sleep, so an order would only be interrupted
        elif ready:
            self._share_the_wake()
            # A key whose order restarts the device must not keep the other from its turn.
            await self._attempt(min(ready, key=lambda renewal: renewal.retry.interruptions))
        elif self._waits_to_sleep:
            await self._send_to_sleep()
        elif not await self._wait([timer.task for waits in timers for timer in waits]):
            await self._poll()

    def _share_the_wake(self) -> None:
        """Bring forward a look that is nearly due, or two keys would wake a board twice as often."""
        for retry in self._state.keys if self._state.sleeps else ():
            if retry.next_look and retry.next_look.remaining() <= retry.next_look.seconds // 4:
                retry.next_look.cancel()

    async def _attempt(self, renewal: Renewal) -> None:
        slot = QueueSlot(self._ca.slots, self._timing.slow)
        try:
            await renewal.check_live_chain()
            await self._queue(slot)
            await renewal.renew_if_due(slot)
        except (EnrollError, HsmError, OSError) as error:
            renewal.fail(error)
        except LinkDown as reason:
            renewal.retry.interruptions += 1
            if renewal.retry.interruptions > MAX_INTERRUPTIONS:
                renewal.fail(TryLater(f"the link keeps breaking: {reason}"))
            raise
        finally:
            slot.release()

    async def _queue(self, slot: QueueSlot) -> None:
        queueing = asyncio.create_task(slot.take())
        try:
            while not await self._wait([queueing]):
                with slot.waiting_for_device():
                    await self._poll()
        finally:
            queueing.cancel()

    async def _wait(self, tasks: Collection["asyncio.Task[None]"]) -> bool:
        """Until one of the tasks is done; or, with False, until it is time to poll."""
        ended = self._link.channel.ended
        events: list[asyncio.Future[Any]] = [*tasks, ended]
        await asyncio.wait(events, timeout=self._timing.poll, return_when=asyncio.FIRST_COMPLETED)
        if ended.done():
            raise ended.result()
        if self._link.identity in self._blocked:
            raise Rejected("it is blocked")
        return any(task.done() for task in tasks)

    async def _poll(self) -> None:
        """This also keeps the connection alive."""
        status = await remote.read_status(self._link)
        if list(status.keys) != [retry.key for retry in self._state.keys]:
            raise Restarted("its chain changed")
        await self._take_status(status)

    async def _take_status(self, status: remote.Status) -> None:
        state = self._state
        if status.error and status.error != state.error:
            self._report("reported", detail=status.error)
        state.error, state.return_at = status.error, None
        self._waits_to_sleep = status.waits_to_sleep
        if status.waits_to_sleep:
            state.sleeps = True
            await self._link.ask("sleep")  # stay awake: a time will follow

    async def _send_to_sleep(self) -> None:
        """Noted before it is sent, because a board may be asleep before its reply has left."""
        seconds = max(1, min(retry.remaining() for retry in self._state.keys))
        self._state.return_at = (self._ca.session.clock.now() or 0) + seconds
        self._waits_to_sleep = False
        self._report("sleeping", return_in=seconds)
        await self._link.ask("sleep", seconds)
