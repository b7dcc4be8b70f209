"""Serial ports: found by glob as they are plugged in, and greeted afresh after every restart."""

import asyncio
import glob
import os
from collections.abc import Mapping

from ..errors import LineClosed, Rejected, Silent
from .channel import Channel
from .interfaces import Handler
from .lines import MAX_PORTS, Line, SerialOptions, open_serial

SHORTEST_PAUSE = 0.1  # seconds between two sessions on a port
LONGEST_PAUSE = 60


class SerialService:
    def __init__(self, patterns: Mapping[str, SerialOptions], handler: Handler) -> None:
        self._patterns = patterns
        self._handler = handler
        self._open: dict[str, asyncio.Task[None]] = {}  # by real path, since by-id names are links
        self._reported: dict[str, str] = {}

    async def run(self) -> None:
        async with asyncio.TaskGroup() as ports:
            while True:
                found = self._scan()
                self._open = {path: task for path, task in self._open.items() if not task.done()}
                self._reported = {path: text for path, text in self._reported.items() if path in found}
                for path, (name, options) in found.items():
                    if path not in self._open and len(self._open) < MAX_PORTS:
                        self._open[path] = ports.create_task(self._serve(path, name, options))
                    elif path not in self._open:
                        self._report_once(
                            path, name, "warning", f"a gateway serves at most {MAX_PORTS} ports"
                        )
                await asyncio.sleep(self._handler.timing.scan)

    def _scan(self) -> dict[str, tuple[str, SerialOptions]]:
        found: dict[str, tuple[str, SerialOptions]] = {}
        for pattern, options in self._patterns.items():
            if "://" in pattern:
                found.setdefault(pattern, (pattern, options))
            else:
                for name in sorted(filter(os.path.exists, glob.glob(pattern))):
                    found.setdefault(os.path.realpath(name), (name, options))
        return found

    async def _serve(self, path: str, name: str, options: SerialOptions) -> None:
        try:
            line = await open_serial(name, options)
        except LineClosed as error:
            self._report_once(path, name, "warning", f"cannot open the port: {error}")
            return
        try:
            await self._greet_until_unplugged(path, line)
        finally:
            await line.close()

    async def _greet_until_unplugged(self, path: str, line: Line) -> None:
        """The port stays open between sessions, because opening it resets some boards."""
        pause = SHORTEST_PAUSE

        def admitted() -> None:
            self._reported.pop(path, None)

        while True:
            reason = await self._handler.handle(Channel(line, self._handler.timing), admitted)
            if isinstance(reason, LineClosed):
                return
            if isinstance(reason, Silent):
                self._report_once(path, line.name, "silent", "no device answers; check the baud rate and DTR")
            pause = min(4 * pause, LONGEST_PAUSE) if isinstance(reason, Rejected) else SHORTEST_PAUSE
            await self._wait(line, pause)

    async def _wait(self, line: Line, seconds: float) -> None:
        """Less long if the port is unplugged: another device may take its name."""
        for _ in range(int(seconds)):
            if "://" not in line.name and not os.path.exists(line.name):
                return
            await asyncio.sleep(1)
        await asyncio.sleep(seconds % 1)

    def _report_once(self, path: str, name: str, kind: str, detail: str) -> None:
        """Once, for as long as the trouble stays the same."""
        if self._reported.get(path) != detail:
            self._reported[path] = detail
            self._handler.report({"event": kind, "line": name, "detail": detail})
