"""Serial ports: found by glob as they are plugged in, and greeted afresh after every restart."""

import asyncio
import glob
import os
from collections.abc import Mapping
from dataclasses import dataclass

from ..errors import Asleep, LineClosed, Rejected, Silent
from .channel import Channel
from .interfaces import Handler
from .lines import MAX_PORTS, Line, SerialOptions, open_serial

SHORTEST_PAUSE = 0.1  # seconds between two sessions on a port
LONGEST_PAUSE = 60


@dataclass(frozen=True)
class PortStatus:
    """`state` is absent, unopened, greeting, silent, rejected, connected or asleep."""

    port: str
    state: str
    detail: str | None = None


class SerialService:
    def __init__(self, patterns: Mapping[str, SerialOptions], handler: Handler) -> None:
        self._patterns = patterns
        self._handler = handler
        self._open: dict[str, asyncio.Task[None]] = {}  # by real path, since by-id names are links
        self._statuses: dict[str, PortStatus] = {}  # likewise
        self._unmatched: list[str] = []

    def statuses(self) -> list[PortStatus]:
        absent = [PortStatus(pattern, "absent", "no such port is plugged in") for pattern in self._unmatched]
        return sorted([*self._statuses.values(), *absent], key=lambda status: status.port)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as ports:
            while True:
                found = self._scan()
                self._open = {path: task for path, task in self._open.items() if not task.done()}
                self._statuses = {path: status for path, status in self._statuses.items() if path in found}
                for path, (name, options) in found.items():
                    if path not in self._open and len(self._open) < MAX_PORTS:
                        self._open[path] = ports.create_task(self._serve(path, name, options))
                    elif path not in self._open:
                        detail = f"a gateway serves at most {MAX_PORTS} ports"
                        self._report_once(path, PortStatus(name, "unopened", detail), "warning")
                await asyncio.sleep(self._handler.timing.scan)

    def _scan(self) -> dict[str, tuple[str, SerialOptions]]:
        found: dict[str, tuple[str, SerialOptions]] = {}
        self._unmatched = []
        for pattern, options in self._patterns.items():
            if "://" in pattern:
                found.setdefault(pattern, (pattern, options))
            elif names := sorted(filter(os.path.exists, glob.glob(pattern))):
                for name in names:
                    found.setdefault(os.path.realpath(name), (name, options))
            else:
                self._unmatched.append(pattern)
        return found

    async def _serve(self, path: str, name: str, options: SerialOptions) -> None:
        try:
            line = await open_serial(name, options)
        except LineClosed as error:
            self._report_once(path, PortStatus(name, "unopened", f"cannot open the port: {error}"), "warning")
            return
        try:
            await self._greet_until_unplugged(path, line)
        finally:
            await line.close()

    async def _greet_until_unplugged(self, path: str, line: Line) -> None:
        """The port stays open between sessions, because opening it resets some boards."""
        pause, is_asleep = SHORTEST_PAUSE, False
        if path not in self._statuses or self._statuses[path].state != "silent":
            self._statuses[path] = PortStatus(line.name, "greeting")

        def admitted() -> None:
            nonlocal is_asleep
            is_asleep, self._statuses[path] = False, PortStatus(line.name, "connected")

        while True:
            reason = await self._handler.handle(Channel(line, self._handler.timing), admitted)
            if isinstance(reason, LineClosed):
                return
            is_asleep = is_asleep or isinstance(reason, Asleep)
            if isinstance(reason, Rejected):
                self._statuses[path] = PortStatus(line.name, "rejected", str(reason))
            elif is_asleep:
                self._statuses[path] = PortStatus(line.name, "asleep")
            elif isinstance(reason, Silent):
                detail = "no device answers; check the baud rate and DTR"
                self._report_once(path, PortStatus(line.name, "silent", detail), "silent")
            else:
                self._statuses[path] = PortStatus(line.name, "greeting")
            pause = min(4 * pause, LONGEST_PAUSE) if isinstance(reason, Rejected) else SHORTEST_PAUSE
            await self._wait(line, pause)

    async def _wait(self, line: Line, seconds: float) -> None:
        """Less long if the port is unplugged: another device may take its name."""
        for _ in range(int(seconds)):
            if "://" not in line.name and not os.path.exists(line.name):
                return
            await asyncio.sleep(1)
        await asyncio.sleep(seconds % 1)

    def _report_once(self, path: str, status: PortStatus, kind: str) -> None:
        """Once, for as long as the trouble stays the same."""
        if self._statuses.get(path) != status:
            self._statuses[path] = status
            self._handler.report({"event": kind, "line": status.port, "detail": status.detail})
