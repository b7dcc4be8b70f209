"""Output that never makes a service wait: a reader that has stalled loses lines, and is told how many."""

import atexit
import os
import select
import threading
from collections import deque
from collections.abc import Callable

MAX_BACKLOG = 4 << 20  # bytes
LAST_PATIENCE = 2  # seconds for which a process that is ending waits for its reader


class LineWriter:
    """A thread writes to `descriptor`. `on_gap(count)` gives the line that stands for lost ones."""

    def __init__(self, descriptor: int, on_gap: Callable[[int], str]) -> None:
        self._descriptor = descriptor
        self._on_gap = on_gap
        self._lines: deque[bytes | int] = deque()  # a number stands for that many lost lines
        self._backlog = 0
        self._is_writing = False
        self._changed = threading.Condition()  # its lock is re-entrant, so a signal handler may write too
        threading.Thread(target=self._run, name="pkenroll-output", daemon=True).start()
        atexit.register(self.drain)

    def write(self, line: str) -> bool:
        """False if it is lost."""
        data = _encode(line)
        with self._changed:
            fits = self._backlog + len(data) <= MAX_BACKLOG
            if fits:
                self._backlog += len(data)
                self._lines.append(data)
            elif self._lines and isinstance(lost := self._lines[-1], int):
                self._lines[-1] = lost + 1
            else:
                self._lines.append(1)
            self._changed.notify_all()
        return fits

    def drain(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._lines and not self._is_writing, LAST_PATIENCE)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._is_writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._lines)
                self._is_writing, line = True, self._lines.popleft()
                self._backlog -= len(line) if isinstance(line, bytes) else 0
            self._write(line if isinstance(line, bytes) else _encode(self._on_gap(line)))

    def _write(self, data: bytes) -> None:
        """Not through `sys.stdout`, whose lock would keep the process from ending."""
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
            except OSError:  # a reader that has gone, or a full disk
                return


def _encode(line: str) -> bytes:
    return line.encode(errors="backslashreplace") + b"\n"
