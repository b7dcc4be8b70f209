"""Group commit: requests that wait together are handled in turn, and share one sync of SQLite's log."""

import asyncio
import collections
import contextlib
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, TypeVar

from ..storage.database import Database

# A batch takes no further job after this long, since every reply in it waits for the commit.
BATCH_SECONDS = 0.02

_T = TypeVar("_T")
_Outcome = tuple["asyncio.Future[Any]", Any, Exception | None]


class BatchWorker:
    def __init__(self, pool: Executor, database: Database) -> None:
        self._pool = pool
        self._database = database
        self._jobs: collections.deque[tuple[asyncio.Future[Any], Callable[[], Any]]] = collections.deque()
        self._is_running = False

    def run(self, job: Callable[[], _T]) -> "asyncio.Future[_T]":
        """The job's outcome, once all that it wrote or read is on disk; or else the commit's failure."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[_T] = loop.create_future()
        self._jobs.append((future, job))
        if not self._is_running:
            self._is_running = True
            # Requests that have already arrived get the chance to join.
            loop.call_soon(self._pool.submit, self._work, loop)
        return future

    def _work(self, loop: asyncio.AbstractEventLoop) -> None:
        outcomes: list[_Outcome] = []
        future, job = self._jobs.popleft()
        deadline = time.monotonic() + BATCH_SECONDS
        try:
            with self._database.group_commit():
                outcomes.append(_attempt(future, job))
                while self._jobs and time.monotonic() < deadline:
                    outcomes.append(_attempt(*self._jobs.popleft()))
        except Exception as error:
            outcomes = [(each, None, error) for each in {future, *(outcome[0] for outcome in outcomes)}]
        with contextlib.suppress(RuntimeError):  # the server has stopped
            loop.call_soon_threadsafe(self._deliver, loop, outcomes)

    def _deliver(self, loop: asyncio.AbstractEventLoop, outcomes: list[_Outcome]) -> None:
        for future, result, error in outcomes:
            if future.cancelled():
                continue
            if error:
                future.set_exception(error)
            else:
                future.set_result(result)
        self._is_running = bool(self._jobs)
        if self._is_running:
            loop.call_soon(self._pool.submit, self._work, loop)


def _attempt(future: "asyncio.Future[Any]", job: Callable[[], Any]) -> _Outcome:
    try:
        return future, job(), None
    except Exception as error:
        return future, None, error
